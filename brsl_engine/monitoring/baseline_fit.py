"""From the healthy rows to the charts: frozen fits, and limits from their errors out of sample."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.charts import INNOVATION, Charts, smooth_all
from brsl_engine.monitoring.constants import (
    BETTER,
    FEWEST_ROWS,
    FOLDS,
    GLITCH_WIDTHS,
    INNOVATION_MARGIN,
    KNOT_SHARES,
    LARGEST_STEP,
    LEAST_EIGENVALUE,
    LEAST_NOISE,
    LEVEL_MARGIN,
    MEAN_SMOOTHERS,
    POOLED_MARGIN,
    RIDGES,
    SETTLED_DOUBT,
    SHORT_BASELINE,
    SLOPE_ERRORS,
    SMOOTHER_ROWS,
    SQUARE_SHARE,
    USUALLY_KNOWN,
)
from brsl_engine.monitoring.features import (
    FILTERED,
    HINGE,
    LAGGED,
    NOW,
    Featuring,
    feature_table,
    read_all_features,
)
from brsl_engine.numerics.compiling import Flags, Floats, Ints


class Regression(NamedTuple):
    weights: Floats  # [features, targets]: features @ weights is the residual
    residuals: Floats  # [rows, targets], each from a fit that did not see its fold


def without_fault_codes(values: Floats) -> Floats:
    cleaned = values.copy()
    for column in cleaned.T:
        if len(known := column[np.isfinite(column)]):
            low, high = np.quantile(known, [0.02, 0.98])
            column[np.abs(column - (low + high) / 2) > GLITCH_WIDTHS * (high - low or np.inf)] = np.nan
    return cleaned


def fit_charts(featuring: Featuring, charts: Charts, steps: Ints, values: Floats) -> None:
    """Fill `featuring` and `charts`, which are new."""
    inputs, channels = len(charts.set_point), values.shape[1]
    outputs = channels - inputs
    moving = _fix_scales(featuring, values)
    kind, read = feature_table(inputs, channels)
    features, doubt = np.empty((2, len(steps), len(kind)))
    read_all_features(featuring, steps, values, features, doubt)
    charts.low[:], charts.high[:] = features.min(0), features.max(0)
    known, shares = np.isfinite(values), np.isfinite(values).mean(0)
    charts.set_point[:] = (~moving & (shares > 0))[:inputs]
    usable = moving & (shares >= USUALLY_KNOWN)
    # In short runs of rows a slow filter never settles, and a fit that leant on it could judge nothing.
    from_inputs = (read >= 0) & (read < inputs) & usable[read] & (np.median(doubt, 0) < SETTLED_DOUBT)
    residuals, weights = np.full((len(steps), 2 * outputs), np.nan), np.zeros(charts.weights.shape)

    plain = from_inputs & (kind == NOW)
    dynamic, bent = (
        from_inputs & np.isin(kind, (NOW, LAGGED, FILTERED)),
        plain | from_inputs & (kind == HINGE),
    )
    designs = [plain, plain | from_inputs & (kind == LAGGED), bent, dynamic, dynamic | bent]
    complete = known[:, :inputs][:, usable[:inputs]].all(1)
    for members in _measured_together(known[:, inputs:], moving[inputs:]):
        rows = complete & known[:, inputs + members[0]]
        if rows.sum() >= FEWEST_ROWS:
            fit = _regress(features[rows], inputs + members, designs)
            spread = np.maximum(_spread(fit.residuals), LEAST_NOISE)
            weights[:, members], residuals[np.ix_(rows, members)] = (part / spread for part in fit)

    members, past = np.flatnonzero(usable[inputs:]), plain | (kind == LAGGED) & usable[read]
    rows = doubt[:, past | (kind == NOW) & usable[read]].sum(1) == 0
    if len(members) and rows.sum() >= FEWEST_ROWS:
        fit = _regress(features[rows], inputs + members, [past, past | bent])
        whitening = _whitening(fit.residuals)
        members += outputs
        weights[:, members], residuals[np.ix_(rows, members)] = (part @ whitening for part in fit)

    charts.weights[:], charts.charted[:] = weights, np.isfinite(residuals).any(0)
    charts.slack[:] = _slope_uncertainty(features[:, :inputs], np.nan_to_num(residuals))
    beyond = _beyond_other_folds(features) * from_inputs
    tolerances = (doubt + beyond) @ np.abs(weights) + beyond[:, :inputs] @ charts.slack
    _set_limits(charts, np.nan_to_num(residuals), np.where(np.isnan(residuals), np.inf, tolerances))


def _fix_scales(featuring: Featuring, values: Floats) -> Flags:
    """Returns which channels move."""
    moving = np.zeros(values.shape[1], np.bool_)
    for channel, column in enumerate(values.T):
        if not len(known := column[np.isfinite(column)]):
            continue
        moving[channel] = np.ptp(known) > 1e-12 * np.abs(known).max()
        centre, scale = (known.mean(), known.std()) if moving[channel] else (known[0], 1.0)
        featuring.centre[channel], featuring.scale[channel] = centre, scale
        if channel < featuring.knots.shape[1]:
            featuring.knots[:, channel] = (np.quantile(known, KNOT_SHARES) - centre) / scale
    return moving


def _measured_together(known: Flags, wanted: Flags) -> Iterator[Ints]:
    groups: dict[bytes, list[int]] = {}
    for output in np.flatnonzero(wanted).tolist():
        groups.setdefault(known[:, output].tobytes(), []).append(output)
    return map(np.array, groups.values())


def _folds(rows: int) -> list[slice]:
    return [slice(rows * fold // FOLDS, rows * (fold + 1) // FOLDS) for fold in range(FOLDS)]


def _regress(features: Floats, targets: Ints, designs: Sequence[Flags]) -> Regression:
    """For each target, the design and ridge that do best on stretches that they were not fitted to."""
    folds, rows = _folds(len(features)), len(features)
    parts = np.array([features[fold].T @ features[fold] for fold in folds])
    grams = np.concatenate([parts.sum(0) - parts, parts.sum(0, keepdims=True)])  # last, of all the rows
    best, least = np.zeros((FOLDS + 1, features.shape[1], len(targets))), np.full(len(targets), np.inf)
    for design in designs:
        used = np.append(np.flatnonzero(design), -1)
        gram, moments = grams[:, used[:, None], used], grams[:, used[:, None], targets]
        held_gram, held_moments = parts[:, used[:, None], used], parts[:, used[:, None], targets]
        for ridge in RIDGES:
            fitted = np.linalg.solve(gram + np.diag(rows * ridge * (used >= 0)), moments)
            explained = (fitted[:-1] * (2 * held_moments - held_gram @ fitted[:-1])).sum((0, 1))
            losses = np.maximum(grams[-1, targets, targets] - explained, 0.0)
            for target in np.flatnonzero(losses < BETTER * least):
                least[target], best[:, :, target] = losses[target], 0.0
                best[:, used, target] = -fitted[:, :, target]
    best[:, targets, np.arange(len(targets))] = 1.0
    return Regression(best[-1], np.vstack([features[fold] @ best[k] for k, fold in enumerate(folds)]))


def _spread(residuals: Floats) -> Floats:
    """The root mean square, with spikes cut short."""
    spread: Floats = np.sqrt((residuals**2).mean(0))
    for _ in range(2):
        spread = np.sqrt((np.minimum(np.abs(residuals), LARGEST_STEP * spread) ** 2).mean(0))
    return spread


def _whitening(residuals: Floats) -> Floats:
    """The symmetric one, under which each innovation stays nearest to its own output."""
    spread = np.maximum(_spread(residuals), LEAST_NOISE)
    scaled = (residuals / spread).clip(-LARGEST_STEP, LARGEST_STEP)
    correlation = scaled.T @ scaled / len(scaled)
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(eigenvalues, 0.0) + LEAST_EIGENVALUE)
    return np.asarray((vectors / roots) @ vectors.T / spread[:, None])


def _slope_uncertainty(inputs: Floats, residuals: Floats) -> Floats:
    """How far off each input's effect may be. An input that hardly wandered shows little of it."""
    products = np.array([inputs[fold].T @ residuals[fold] for fold in _folds(len(inputs))])
    left_over, error = np.abs(products.sum(0)), np.sqrt((products**2).sum(0))
    return np.asarray(SLOPE_ERRORS * (left_over + error) / np.maximum((inputs**2).sum(0), 1.0)[:, None])


def _beyond_other_folds(features: Floats) -> Floats:
    """A fold's new loads are excused as later ones will be, or they would widen the limits for nothing."""
    folds, beyond = _folds(len(features)), np.empty_like(features)
    lows, highs = (np.array([end(features[fold], 0) for fold in folds]) for end in (np.min, np.max))
    for k, fold in enumerate(folds):
        low, high = np.delete(lows, k, 0).min(0), np.delete(highs, k, 0).max(0)
        beyond[fold] = np.maximum(features[fold] - high, low - features[fold]).clip(0)
    return beyond


def _set_limits(charts: Charts, residuals: Floats, tolerances: Floats) -> None:
    trace = np.empty((len(residuals), *charts.smoothed.shape))
    smooth_all(charts, residuals, tolerances, trace)
    trace, rows = np.abs(trace), np.array(SMOOTHER_ROWS)[:, None]
    of_mean = np.arange(len(rows))[:, None] < MEAN_SMOOTHERS
    counts = np.maximum(np.isfinite(residuals).sum(0), 1)
    # However quiet the baseline happened to be, white noise would go this far.
    noise = np.where(of_mean, 1 / np.sqrt(2 * rows - 1), 1.0)
    usual = np.maximum(np.sqrt((trace**2).mean(0)), noise)
    shortness = np.where(of_mean, 1.0, SQUARE_SHARE) * np.sqrt(rows / counts) * (1 + SHORT_BASELINE / counts)
    reach = np.sqrt(2 * np.log(np.maximum(counts / rows, 3.0)))
    largest = np.maximum(trace.max(0), np.where(of_mean, noise * reach, 1 + reach / np.sqrt(4 * rows)))
    for kind, members in enumerate(np.split(np.arange(len(counts)), 2)):
        if not len(members := members[charts.charted[members]]):
            continue
        # A residual's own largest value is a matter of luck, so it borrows from the rest of its set.
        peaks = largest[:, members] / usual[:, members]
        peaks = np.maximum(peaks, np.quantile(peaks, 0.9, axis=1, keepdims=True))
        least, growth = INNOVATION_MARGIN if kind == INNOVATION else LEVEL_MARGIN
        charts.limit[:, members] = (least + growth * shortness[:, members]) * peaks * usual[:, members]
        charts.usual[:, members] = np.where(of_mean, 0.0, usual[:, members])
        if kind == INNOVATION and len(members) > 1:
            pooled = np.sqrt(
                ((np.maximum(trace[:, :, members], noise) / charts.limit[:, members]) ** 2).sum(2)
            )
            pooled_margin = POOLED_MARGIN[0] + POOLED_MARGIN[1] * shortness[:, members[0]]
            charts.pooled[:] = np.column_stack([np.median(pooled, 0), pooled.max(0) * pooled_margin])
