"""Compiled steps that widen a prediction made from stand-ins, and score it once the truth is known.

The model's own dynamics give the interval its shape. Its size comes from the errors of what was
really published, which the learner never sees.
"""

import math

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Flags, Floats, compiled, entry_point
from brsl_engine.numerics.coverage import LOWER, MEAN, SD, UPPER, adapt_width
from brsl_engine.results import OK
from brsl_engine.soft_sensing.constants import (
    BLEND_MEMORY,
    DOUBT,
    EXPLODED,
    LARGEST_SCORE,
    LONGEST_GAP,
    NEGLIGIBLE_RESPONSE,
    OFFSET_ROWS,
    PRIOR_RESULTS,
    RARE_SHARE,
    SCALE_MEMORY,
    UNSEEN_NOISE,
    WIDEST,
    WIDTH_STEP,
)
from brsl_engine.soft_sensing.lag_buffer import NEVER, LagTable
from brsl_engine.soft_sensing.stand_ins import first_output, lags_measured, plausible, wrapped
from brsl_engine.terms.evaluation import COMPLETE, evaluate_row, output_slopes


@compiled
def routine(track: np.void) -> bool:
    """Whether this output's lags are usually stand-ins, so that the learner is used to them."""
    return bool(track["delay"] > 0 or track["sampled"] or track["clean_share"] < RARE_SHARE)


@compiled
def impulse_response(slopes: Floats, length: int, impulse: Floats) -> int:
    """How an error of one row carries into the next rows; return how many entries were worth filling."""
    impulse[0], quiet = 1.0, 0
    for later in range(1, length):
        value = 0.0
        for lag in range(1, min(later + 1, len(slopes))):
            value += slopes[lag] * impulse[later - lag]
        impulse[later] = value
        quiet = quiet + 1 if abs(value) < NEGLIGIBLE_RESPONSE else 0
        if quiet >= len(slopes) or not abs(value) < EXPLODED:
            return later
    return length


@compiled
def find_slopes(table: LagTable, weights: Floats) -> None:
    space = table.scratch
    linear = weights[: len(space.terms) + 1]  # no curve reads an output
    output_slopes(table.program, space.registers, linear, first_output(table), space.adjoints, space.slopes)


@entry_point
def own_response(table: LagTable, row: int, output: int, weights: Floats, impulse: Floats) -> int:
    evaluate_row(table.program, table.values, row, table.scratch.registers, table.scratch.terms)
    find_slopes(table, weights[output])
    return impulse_response(table.scratch.slopes[output], len(impulse), impulse)


@compiled
def own_variance(table: LagTable, row: int, step: int, output: int, noise: float) -> float:
    """The variance of an output's prediction, from the noise of each row since its last measurement."""
    track, slopes, impulse = table.tracks[output], table.scratch.slopes[output], table.scratch.impulse
    gap = min(step - 1 - track["newest"], LONGEST_GAP) if track["lags"] else 0
    widest = (track["high"] - track["low"]) ** 2
    squares = total = unseen = 0.0
    blind_until = 0
    for back in range(impulse_response(slopes, gap + 1, impulse)):
        squares += impulse[back] ** 2
        total += impulse[back]
        if back > blind_until:
            # Over rows with no inputs the stand-in stood still, while the plant moved as it usually does.
            blind_until = back - 1
            while blind_until < gap and (
                blind_until >= row or table.notes[row - blind_until - 1, output]["blind"]
            ):
                blind_until += 1
            moved = min(track["change_variance"] * (blind_until - back + 1) ** 2, widest / 9)
            unseen += min(impulse[back] ** 2, 1.0) * moved
    for lag in range(gap + 1, min(track["lags"], row) + 1):
        if not table.notes[row - lag, output]["measured"]:
            squares += slopes[lag] ** 2
    variance = noise * (squares + max(total**2 - 1, 0.0) / OFFSET_ROWS) + unseen
    return float(max(min(variance, widest), noise))


@compiled
def borrowed_variance(table: LagTable, row: int, output: int) -> float:
    """What other outputs' stand-ins add, where the learner's own interval does not allow for them."""
    variance = 0.0
    for other in range(len(table.tracks)):
        if other != output and not routine(table.tracks[other]):
            slope = 0.0
            for lag in range(1, min(table.tracks[other]["lags"], row) + 1):
                if not table.notes[row - lag, other]["measured"]:
                    slope += table.scratch.slopes[other, lag]
            variance += slope**2 * table.scratch.variances[other]
    return variance if variance < LARGEST**2 else LARGEST**2


@compiled
def publish(table: LagTable, row: int, step: int, output: int, variance: float, forecast: Floats) -> None:
    """Replace the learner's one-step `forecast` with one that allows for the stand-ins."""
    track, note = table.tracks[output], table.notes[row, output]
    rolled = held = forecast[MEAN]
    if track["sampled"] or (track["lags"] and step - track["newest"] > 1):
        rolled = held = table.values[row, first_output(table) + output]
    if track["newest"] != NEVER and (track["delay"] or (track["lags"] and step - track["newest"] > 1)):
        held = track["last"]
    if routine(track):
        variance += UNSEEN_NOISE * max(track["usual_variance"] - variance, 0.0)
    # Of the move that the model foresees since the last measurement, trust the share that has come true.
    sd = math.sqrt(variance * track["score_variance"])
    prior = PRIOR_RESULTS * sd**2 + 1 / LARGEST
    trust = min(max((track["realised"] + prior) / (track["foreseen"] + prior), 0.0), 1.0)
    mean = held + trust * wrapped(rolled - held, track["turn"])
    half_width = max(track["quantile"] * sd, (forecast[UPPER] - forecast[LOWER]) / 2)
    note["rolled"], note["held"], note["mean"] = rolled, held, mean
    note["raw_sd"], note["half_width"] = math.sqrt(variance), half_width
    forecast[MEAN], forecast[SD] = mean, max(sd, forecast[SD])
    forecast[LOWER], forecast[UPPER] = mean - half_width, mean + half_width


@entry_point
def widen(
    table: LagTable,
    first_row: int,
    first_step: int,
    weights: Floats,
    status: NDArray[np.int8],
    forecast: Floats,
) -> None:
    """`forecast` is [MEAN to UPPER, rows, outputs], from the learner."""
    space = table.scratch
    for index in range(len(status)):
        if status[index] != OK:
            continue
        row, step = first_row + index, first_step + index
        evaluate_row(table.program, table.values, row, space.registers, space.terms)
        for output in range(len(table.tracks)):
            find_slopes(table, weights[output])
            noise = min(forecast[SD, index, output], LARGEST) ** 2
            space.variances[output] = own_variance(table, row, step, output, noise)
        for output in range(len(table.tracks)):
            track, own = table.tracks[output], space.variances[output]
            find_slopes(table, weights[output])
            borrowed = borrowed_variance(table, row, output)
            doubtful = borrowed > DOUBT * own
            table.notes[row, output]["doubtful"] = doubtful
            if doubtful or routine(track) or not lags_measured(table, row, output):
                publish(table, row, step, output, own + borrowed, forecast[:, index, output])


@compiled
def score(track: np.void, note: np.void, value: float) -> None:
    # Results that were awaited together share their error, and count as one.
    overlap = max(1.0, track["delay"] / max(track["spacing"], 1.0))
    track["scored"] += 1
    error = abs(wrapped(value - note["mean"], track["turn"]))
    square = min((error / note["raw_sd"]) ** 2, LARGEST_SCORE * track["score_variance"])
    rate = 1 / min(track["scored"] + PRIOR_RESULTS, max(SCALE_MEMORY, 4 * overlap))
    track["score_variance"] = min(max((1 - rate) * track["score_variance"] + rate * square, 1e-6), 1e12)
    usual = track["usual_variance"] or note["raw_sd"] ** 2
    track["usual_variance"] = usual + rate * (min(note["raw_sd"] ** 2, LARGEST_SCORE * usual) - usual)
    track["quantile"] = adapt_width(
        track["quantile"], error > note["half_width"], WIDTH_STEP / overlap, WIDEST
    )

    foreseen = wrapped(plausible(track, note["rolled"]) - note["held"], track["turn"])
    realised = wrapped(plausible(track, value) - note["held"], track["turn"])
    kept = 1 - 1 / max(BLEND_MEMORY, 10 * overlap)
    track["foreseen"] = kept * track["foreseen"] + foreseen**2
    track["realised"] = kept * track["realised"] + foreseen * realised


@entry_point
def review(
    table: LagTable,
    row: int,
    calibrated: bool,
    measured: Floats,
    terms: Floats,
    targets: Floats,
    indirect: Flags,
) -> int:
    """Score a row's new measurements, and sort them by how they can be learned.

    `targets` gets those that are learned against `terms` as they are; the number is returned.
    `indirect` marks those whose own lags are, as a rule, stand-ins. The others teach nothing.
    """
    complete = evaluate_row(table.program, table.values, row, table.scratch.registers, terms) == COMPLETE
    count = 0
    for output in range(len(measured)):
        track, note = table.tracks[output], table.notes[row, output]
        targets[output], indirect[output] = math.nan, False
        if not math.isfinite(measured[output]):
            continue
        if note["raw_sd"] > 0:
            score(track, note, measured[output])
        usable = complete and not note["doubtful"]
        for other in range(0 if calibrated else len(measured)):
            usable &= other == output or routine(table.tracks[other]) or lags_measured(table, row, other)
        if usable and not track["sampled"] and lags_measured(table, row, output):
            targets[output] = measured[output]
            count += 1
        elif usable:
            indirect[output] = track["sampled"] or (calibrated and track["clean_share"] < RARE_SHARE)
    return count
