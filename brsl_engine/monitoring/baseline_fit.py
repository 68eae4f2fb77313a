"""From the healthy rows to the charts: frozen fits, and limits from their errors out of sample."""

from collections.abc import Iterator

import numpy as np

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.monitoring.charts import Charts
from brsl_engine.monitoring.constants import (
    FEWEST_ROWS,
    FILTER_ROWS,
    KNOT_SHARES,
    LARGEST_STEP,
    LEAST_EIGENVALUE,
    LEAST_NOISE,
    MISFIT,
    NOISE_BANDS,
    QUIETEST,
    SETTLED_DOUBT,
    SLOPE_ERRORS,
    UNEVEN,
    USUALLY_KNOWN,
)
from brsl_engine.monitoring.control_limits import set_limits
from brsl_engine.monitoring.cross_validation import folds_of, regress
from brsl_engine.monitoring.features import (
    FILTERED,
    HINGE,
    LAGGED,
    NOW,
    OWN,
    Featuring,
    feature_table,
    read_all_features,
)
from brsl_engine.numerics.compiling import Flags, Floats, Ints


def fit_charts(
    featuring: Featuring, charts: Charts, steps: Ints, values: Floats, static_terms: Flags
) -> None:
    """Fill `featuring` and `charts`, which are new.

    `values` ends with the model's own terms, of which the `static_terms` read no output.
    """
    inputs, channels = len(charts.set_point), featuring.lagged.shape[1]
    outputs = channels - inputs
    moving = _fix_scales(featuring, values)
    kind, read = feature_table(inputs, channels, len(static_terms))
    features, doubt = np.empty((2, len(steps), len(kind)))
    read_all_features(featuring, steps, values, features, doubt)
    charts.low[:], charts.high[:] = features.min(0), features.max(0)
    known, shares = np.isfinite(values), np.isfinite(values).mean(0)
    charts.set_point[:] = (~moving & (shares > 0))[:inputs]
    usable = moving & (shares >= USUALLY_KNOWN)
    # In short runs of rows a slow filter never settles, and a fit that leant on it could judge nothing.
    from_inputs = (read >= 0) & (read < inputs) & usable[read] & (np.median(doubt, 0) < SETTLED_DOUBT)
    residuals, weights = np.full((len(steps), 2 * outputs), np.nan), np.zeros(charts.weights.shape)

    own, static = np.zeros((2, len(kind)), np.bool_)
    own[kind == OWN], static[kind == OWN] = usable[channels:], usable[channels:] & static_terms
    owners = np.where(from_inputs, read, np.where(own, np.arange(len(kind)), -1))
    plain = from_inputs & (kind == NOW)
    dynamic, bent = from_inputs & (kind != HINGE), plain | from_inputs & (kind == HINGE)
    designs = [plain, plain | from_inputs & (kind == LAGGED), bent, dynamic, from_inputs]
    designs += [plain | static, bent | static, from_inputs | static] if static.any() else []
    complete = doubt[:, plain | static].sum(1) == 0
    for members in _measured_together(known[:, inputs:channels], moving[inputs:channels]):
        rows = complete & known[:, inputs + members[0]]
        if rows.sum() >= FEWEST_ROWS:
            fit = regress(features[rows], inputs + members, designs, owners)
            spread = np.maximum(_spread(fit.residuals), LEAST_NOISE)
            weights[:, members], residuals[np.ix_(rows, members)] = (part / spread for part in fit)

    members, past = np.flatnonzero(usable[inputs:channels]), plain | (kind == LAGGED) & usable[read]
    rows = doubt[:, past | own | (kind == NOW) & usable[read]].sum(1) == 0
    if len(members) and rows.sum() >= FEWEST_ROWS:
        designs = [past, past | bent, past | own, past | bent | own][: 4 if own.any() else 2]
        fit = regress(features[rows], inputs + members, designs, owners)
        whitening = _whitening(fit.residuals)
        members += outputs
        weights[:, members], residuals[np.ix_(rows, members)] = (part @ whitening for part in fit)

    charts.weights[:], charts.charted[:] = weights, np.isfinite(residuals).any(0)
    charts.slack[0] = _slope_uncertainty(features[:, :inputs], np.nan_to_num(residuals))
    charts.slack[1] = MISFIT * np.array(
        [weights[read == channel].any(0) for channel in range(inputs)]
    ).reshape(inputs, 2 * outputs)
    slowest = np.flatnonzero(kind == FILTERED)[(len(FILTER_ROWS) - 1) * inputs :]
    beyond = _beyond_other_folds(features) * (from_inputs | own)
    tolerances = (doubt + beyond) @ np.abs(weights)
    tolerances += beyond[:, :inputs] @ charts.slack[0] + beyond[:, slowest] @ charts.slack[1]
    predicted = features[:, inputs:channels] - residuals[:, :outputs] / np.maximum(
        _own_weights(weights, inputs), 1e-9
    )
    noise = _fit_noise(charts, predicted, residuals)
    set_limits(
        charts, np.nan_to_num(residuals) / noise, np.where(np.isnan(residuals), np.inf, tolerances) / noise
    )


def _own_weights(weights: Floats, inputs: int) -> Floats:
    return weights[inputs:].diagonal()[: weights.shape[1] // 2]


def _fit_noise(charts: Charts, predicted: Floats, residuals: Floats) -> Floats:
    """How each residual's spread goes with its output's level. Returns it for each row."""
    outputs, noise = predicted.shape[1], np.ones(residuals.shape)
    for k in np.flatnonzero(charts.charted).tolist():
        level = predicted[:, k % outputs]
        rows = np.flatnonzero(np.isfinite(level + residuals[:, k]))
        if len(rows) < 2 * FEWEST_ROWS:
            continue
        bands = np.split(
            rows[level[rows].argsort(kind="stable")], (np.array(NOISE_BANDS) * len(rows)).astype(int)
        )
        spreads = np.array([_spread(residuals[band, k, None])[0] for band in bands])
        if spreads.max() > UNEVEN * spreads.min():
            charts.noise[:, k] = [level[band].mean() for band in bands], np.maximum(spreads, QUIETEST)
            noise[rows, k] = np.interp(level[rows], *charts.noise[:, k])
    return noise


def _fix_scales(featuring: Featuring, values: Floats) -> Flags:
    """Returns which channels move."""
    moving = np.zeros(values.shape[1], np.bool_)
    for channel, column in enumerate(values.T):
        if not len(known := column[np.isfinite(column)]):
            continue
        moving[channel] = np.ptp(known) > 1e-12 * np.abs(known).max() + 1 / LARGEST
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
    products = np.array([inputs[fold].T @ residuals[fold] for fold in folds_of(len(inputs))])
    left_over, error = np.abs(products.sum(0)), np.sqrt((products**2).sum(0))
    return np.asarray(SLOPE_ERRORS * (left_over + error) / np.maximum((inputs**2).sum(0), 1.0)[:, None])


def _beyond_other_folds(features: Floats) -> Floats:
    """A fold's new loads are excused as later ones will be, or they would widen the limits for nothing."""
    folds, beyond = folds_of(len(features)), np.empty_like(features)
    lows, highs = (np.array([end(features[fold], 0) for fold in folds]) for end in (np.min, np.max))
    for k, fold in enumerate(folds):
        low, high = np.delete(lows, k, 0).min(0), np.delete(highs, k, 0).max(0)
        beyond[fold] = np.maximum(features[fold] - high, low - features[fold]).clip(0)
    return beyond
