"""What a deviation is: since when, how large, and which coefficients of the baseline's equation moved."""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.constants import (
    CLEARLY,
    CURVE_KNOTS,
    FEWEST_FAULT_ROWS,
    FEWEST_ROWS,
    MOST_CELLS,
    MOST_TERMS,
    NEWS,
    NOTABLY,
    USUALLY_KNOWN,
)
from brsl_engine.monitoring.detector import MovedTerm
from brsl_engine.monitoring.own_terms import UNUSED, evaluate_terms
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.terms.dictionary import Dictionary

LEAST_SHARE = 1e-10  # of a column's squares; less is rounding, so the column is a copy of others


class BaselineEquations(NamedTuple):
    terms: Ints  # [outputs, MOST_TERMS]; UNUSED after the last
    coefficients: Floats  # [outputs, MOST_TERMS]
    noise: Floats  # [outputs]: the residual's standard deviation
    correlation: Floats  # [outputs]: the residual's, from one row to the next
    knots: Floats  # [curves, CURVE_KNOTS]
    curves: Floats  # [outputs, curves, CURVE_KNOTS]: each curve's values there


def new_equations(dictionary: Dictionary) -> BaselineEquations:
    outputs, curves = len(dictionary.outputs), len(dictionary._curves)
    return BaselineEquations(
        terms=np.full((outputs, MOST_TERMS), UNUSED),
        coefficients=np.zeros((outputs, MOST_TERMS)),
        noise=np.zeros(outputs),
        correlation=np.zeros(outputs),
        knots=np.zeros((curves, CURVE_KNOTS)),
        curves=np.zeros((outputs, curves, CURVE_KNOTS)),
    )


def fit_equations(equations: BaselineEquations, dictionary: Dictionary, steps: Ints, values: Floats) -> None:
    most = MOST_CELLS // len(dictionary.names)
    terms = evaluate_terms(dictionary, steps[-most:], values[-most:])
    usable, curves = np.isfinite(terms).mean(0) >= USUALLY_KNOWN, dictionary._curves
    terms[:, ~usable] = 0.0
    complete = np.isfinite(terms).all(1)
    if complete.sum() < FEWEST_ROWS:
        return
    equations.knots[:] = np.quantile(terms[complete][:, curves], np.linspace(0, 1, CURVE_KNOTS), axis=0).T
    for output, measured in enumerate(values[-most:, len(dictionary.inputs) :].T):
        rows = complete & np.isfinite(measured)
        if rows.sum() < FEWEST_ROWS:
            continue
        design, target = terms[rows], measured[rows] - measured[rows].mean()
        if curves:
            equations.curves[output] = _fit_curves(design, curves, equations.knots, target)
            design = _with_curves(design, curves, equations, output)
        design -= design.mean(0)
        chosen, coefficients, residuals = _choose(design, target, 0.0, 0.0)
        equations.terms[output, : len(chosen)], equations.coefficients[output, : len(chosen)] = (
            chosen,
            coefficients,
        )
        equations.noise[output], equations.correlation[output] = residuals.std(), _correlation(residuals)


def moved_terms(
    equations: BaselineEquations,
    dictionary: Dictionary,
    output: int,
    steps: Ints,
    values: Floats,
    levels: Floats,
    level_noise: float,
    first: int,
) -> tuple[MovedTerm, ...]:
    """From row `first` on. `levels` are the level residuals, in the output's own units."""
    own = equations.terms[output][equations.terms[output] != UNUSED]
    design = _with_curves(evaluate_terms(dictionary, steps, values), dictionary._curves, equations, output)
    before = np.zeros(design.shape[1])
    before[own] = equations.coefficients[output, : len(own)]
    target = values[:, len(dictionary.inputs) + output] - design[:, own] @ before[own]
    noise = equations.noise[output]
    if level_noise < noise:  # the level's fit knows bends that the terms lack
        target, noise = levels, level_noise
    # The first rows' lags are from before the onset.
    rows = (np.arange(len(steps)) >= first + dictionary.max_lag) & np.isfinite(target + design[:, own].sum(1))
    if rows.sum() < FEWEST_FAULT_ROWS:
        return ()
    design = np.where(np.isfinite(design[rows]).all(0), design[rows], 0.0)
    # A bias or a drift moves no coefficient.
    design, target = _without_trend(steps[rows], design, target[rows])
    chosen, moves, left = _choose(design[:, own], target, noise, equations.correlation[output])
    chosen = own[chosen].tolist()
    # A term that the baseline lacks is named only if it does clearly better, and leaves little but noise.
    others, other_moves, other_left = _choose(design, target, noise, equations.correlation[output])
    better = other_left.var() < left.var() / 2 or (
        len(others) < len(chosen) and other_left.var() < 1.1 * left.var()
    )
    if better and other_left.std() < 2 * noise:
        chosen, moves = others, other_moves
    # Any term would explain a single change of load. One that has moved does so in each half of the rows.
    for half in np.array_split(np.arange(len(target)), 2):
        columns, part = _without_trend(steps[rows][half], design[half][:, chosen], target[half])
        seen, share, _ = _choose((columns @ moves)[:, None], part, noise, equations.correlation[output])
        if not seen or abs(share[0] - 1) > NEWS:
            return ()
    return tuple(
        MovedTerm(dictionary.names[term], float(before[term]), float(before[term] + move))
        for term, move in zip(chosen, moves, strict=True)
        if abs(move) > NOTABLY * abs(before[term])
        and abs(move) * design[:, term].std() > NOTABLY * target.std()
    )


def _without_trend(steps: Ints, design: Floats, target: Floats) -> tuple[Floats, Floats]:
    ramp = steps - steps.mean()
    trend = np.column_stack([np.full(len(steps), len(steps) ** -0.5), ramp / math.sqrt(ramp @ ramp)])
    return design - trend @ (trend.T @ design), target - trend @ (trend.T @ target)


def find_onset(residuals: Floats) -> int:
    """The row from which standardised residuals most likely have another mean and variance."""
    known, filled = np.isfinite(residuals), np.nan_to_num(residuals).clip(-1e3, 1e3)
    # Wandering as the older rows did is no onset.
    carried = _correlation(filled[: len(filled) // 2]) if len(filled) > FEWEST_ROWS else 0.0
    fresh = (filled - carried * np.append(filled[0], filled[:-1])) / math.sqrt(1 - carried**2)
    tail = np.where(known, fresh, 0.0)[::-1]
    rows, squares = np.maximum(known[::-1].cumsum(), 1), (tail**2).cumsum()
    variance = np.maximum(squares / rows - (tail.cumsum() / rows) ** 2, 1.0)
    gain = squares - (squares - tail.cumsum() ** 2 / rows) / variance - rows * np.log(variance)
    return len(residuals) - 1 - int(gain.argmax())


def blind_spot(predicted: Floats, errors: Floats) -> tuple[float, float]:
    """Where a fault that grows with the output, as a loss of gain does, would not show."""
    known = np.isfinite(predicted + errors)
    if known.sum() >= FEWEST_FAULT_ROWS:
        predicted, errors = predicted[known], errors[known]
        chosen, slope, _ = _choose((predicted - predicted.mean())[:, None], errors - errors.mean(), 0.0, 0.0)
        if chosen and abs(slope[0]) > NOTABLY:
            zero, reach = (
                predicted.mean() - errors.mean() / slope[0],
                np.sqrt((errors**2).mean()) / 2 / abs(slope[0]),
            )
            return zero - reach, zero + reach
    return 0.0, 0.0


def _choose(
    design: Floats, target: Floats, least_noise: float, least_correlation: float
) -> tuple[list[int], Floats, Floats]:
    """Forward selection on centred columns, then dropping those that later ones made needless."""
    residuals, squares, least_variance = target, (design**2).sum(0), LEAST_SHARE * _variance(target)
    chosen: list[int] = []

    def needed(errors: Floats) -> float:
        correlation = max(_correlation(errors), least_correlation)
        noise = max(_variance(errors), least_noise**2, least_variance)
        return CLEARLY**2 * noise * (1 + correlation) / (1 - correlation)

    # Each column's squares beyond what the chosen ones explain, and an orthonormal basis of those.
    lengths, basis = (
        squares.copy(),
        np.empty((min(MOST_TERMS, design.shape[1], len(target) // 4), len(target))),
    )
    for count in range(len(basis)):
        gains = np.where(
            lengths > LEAST_SHARE * squares, (residuals @ design) ** 2 / (abs(lengths) + 1e-300), 0.0
        )
        best = int(gains.argmax())
        if not gains[best] > 0:
            break
        direction = design[:, best]
        for _ in range(2):  # once leaves rounding, where columns are nearly alike
            direction = direction - (basis[:count] @ direction) @ basis[:count]
        direction = basis[count] = direction / math.sqrt(direction @ direction)
        trial = residuals - direction * (direction @ residuals)
        # What is left may be correlated only for want of further terms, so the bar is lower on the way in.
        if not gains[best] > min(needed(trial), CLEARLY**2 * max(_variance(trial), least_noise**2)):
            break
        chosen.append(best)
        residuals, lengths = trial, lengths - (direction @ design) ** 2
    while chosen:
        lengths = np.sqrt(squares[chosen])
        columns = design[:, chosen] / lengths
        inverse = _pseudo_inverse(columns.T @ columns)
        fitted = inverse @ (target @ columns)
        residuals, gains = target - columns @ fitted, fitted**2 / inverse.diagonal()
        if gains.min() > needed(residuals):
            return chosen, fitted / lengths, residuals
        del chosen[int(gains.argmin())]
    return [], np.zeros(0), target


def _pseudo_inverse(gram: Floats) -> Floats:
    """`np.linalg.pinv` gives the same, and takes far longer."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-15 * values.item(-1)
    return np.asarray((vectors[:, kept] / values[kept]) @ vectors[:, kept].T)


def _variance(centred: Floats) -> float:
    return float(centred @ centred) / len(centred)


def _correlation(residuals: Floats) -> float:
    return min(max(float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)), 0.0), 0.98)


def _fit_curves(terms: Floats, curves: list[int], knots: Floats, target: Floats) -> Floats:
    """Each curve's values at its knots, beside the other terms that matter."""
    hats = [
        np.interp(terms[:, term], at, hat)
        for term, at in zip(curves, knots, strict=True)
        for hat in np.eye(CURVE_KNOTS)
    ]
    bases, others = np.column_stack(hats), np.delete(terms, curves, 1)
    both = np.column_stack([others, target])
    fitted = np.linalg.lstsq(bases, both)[0]
    left = both - bases @ fitted
    left[:, left.var(0) <= LEAST_SHARE * both.var(0)] = 0.0  # a curve's own channel, as a plain term
    chosen, coefficients, _ = _choose(left[:, :-1], left[:, -1], 0.0, 0.0)
    return np.asarray(fitted[:, -1] - fitted[:, chosen] @ coefficients).reshape(len(curves), CURVE_KNOTS)


def _with_curves(terms: Floats, curves: list[int], equations: BaselineEquations, output: int) -> Floats:
    terms = terms.copy()
    for term, knots, heights in zip(curves, equations.knots, equations.curves[output], strict=True):
        terms[:, term] = np.interp(terms[:, term], knots, heights)
    return terms
