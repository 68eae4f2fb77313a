"""Compiled steps that keep the lag buffer: add rows, roll stand-ins forward and enter measurements."""

import math

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Floats, Ints, compiled, entry_point
from brsl_engine.results import CALIBRATING, MISSING_INPUT, OK
from brsl_engine.soft_sensing.constants import LONGEST_GAP, MARGIN, PATTERN_MEMORY
from brsl_engine.soft_sensing.lag_buffer import NEVER, LagTable
from brsl_engine.terms import program as op
from brsl_engine.terms.evaluation import COMPLETE, LAG_MISSING, evaluate_row


@compiled
def first_output(table: LagTable) -> int:
    return int(table.values.shape[1] - len(table.tracks))


@compiled
def wrapped(difference: float, turn: float) -> float:
    """The shorter way round, for an angle; `turn` is 0 for any other value."""
    return float(difference - turn * np.rint(difference / turn)) if turn else difference


@compiled
def plausible(track: np.void, value: float) -> float:
    """Bounds a runaway model, and keeps a spike from widening the range by more than the margin."""
    margin = MARGIN * (track["high"] - track["low"])
    if margin == 0 or track["turn"]:
        return min(max(value, -LARGEST), LARGEST)
    return float(min(max(value, track["low"] - margin, -LARGEST), track["high"] + margin, LARGEST))


@compiled
def lags_measured(table: LagTable, row: int, output: int) -> bool:
    """Whether every value of this output that the row's terms read was measured."""
    if table.tracks[output]["lags"] == 0:
        return True
    column = first_output(table) + output
    for index in range(len(table.program) - len(table.scratch.terms)):
        step = table.program[index]
        if step["operator"] == op.READ and step["left"] == column:
            source = row - step["right"]
            if source < 0 or not table.notes[source, output]["measured"]:
                return False
    return True


@compiled
def write_row(table: LagTable, row: int, inputs: Floats) -> None:
    for channel in range(len(inputs)):
        table.values[row, channel] = inputs[channel] if math.isfinite(inputs[channel]) else math.nan
    for output in range(len(table.tracks)):
        table.values[row, len(inputs) + output] = math.nan
        note = table.notes[row, output]
        note["measured"] = note["blind"] = note["doubtful"] = 0
        note["rolled"] = note["held"] = note["mean"] = note["raw_sd"] = note["half_width"] = 0.0


@compiled
def enter(table: LagTable, row: int, step: int, output: int, value: float) -> None:
    track, column = table.tracks[output], first_output(table) + output
    bounded = plausible(track, value)
    # Move the stand-ins just before it too, or a second-order model would read the jump as a slope.
    error, distance = wrapped(bounded - table.values[row, column], track["turn"]), step - track["newest"]
    for back in range(1, min(track["lags"], distance, row + 1) if math.isfinite(error) else 0):
        table.values[row - back, column] += error * (1 - back / distance)
    table.values[row, column] = value
    table.notes[row, output]["measured"] = 1

    if track["count"] == 0:
        track["low"] = track["high"] = bounded
    track["low"], track["high"] = min(track["low"], bounded), max(track["high"], bounded)
    track["count"] += 1
    rate = 1 / min(track["count"], PATTERN_MEMORY)
    track["clean_share"] += rate * (lags_measured(table, row, output) - track["clean_share"])
    if distance > 0:
        if track["newest"] != NEVER:
            rate = 1 / min(track["count"] - 1, PATTERN_MEMORY)
            track["adjacent"] += distance == 1
            track["spacing"] += rate * (min(distance, LONGEST_GAP) - track["spacing"])
            change = wrapped(bounded - track["last"], track["turn"]) ** 2 / distance
            track["change_variance"] += rate * (change - track["change_variance"])
        track["newest"], track["last"] = step, bounded


@entry_point
def enter_measurements(table: LagTable, row: int, step: int, measured: Floats) -> None:
    for output in range(len(measured)):
        if math.isfinite(measured[output]):
            enter(table, row, step, output, measured[output])


@entry_point
def add_plain_rows(
    table: LagTable, first_row: int, inputs: Floats, outputs: Floats, steps: Ints, start: int, terms: Floats
) -> int:
    """Add consecutive rows of the block for as long as they need no stand-in; return how many."""
    for count in range(len(terms)):
        row, index = first_row + count, start + count
        if steps[index] != steps[start] + count:
            return count
        for output in range(len(table.tracks)):
            needed = table.tracks[output]["lags"] > 0
            if needed and not (math.isfinite(outputs[index, output]) and lags_measured(table, row, output)):
                return count
        write_row(table, row, inputs[index])
        verdict = evaluate_row(table.program, table.values, row, table.scratch.registers, terms[count])
        if verdict == LAG_MISSING:
            return count
        for output in range(len(table.tracks)):
            table.notes[row, output]["blind"] = verdict != COMPLETE
            if math.isfinite(outputs[index, output]):
                enter(table, row, steps[index], output, outputs[index, output])
    return len(terms)


@compiled
def predicted(weights: Floats, terms: Floats) -> float:
    """`weights` are those of the terms, the intercept, and then the term, knot and slope of each bend."""
    value = weights[len(terms)]
    for term in range(len(terms)):
        value += weights[term] * terms[term]
    for bend in range(len(terms) + 1, len(weights), 3):
        value += weights[bend + 2] * max(terms[int(weights[bend])] - weights[bend + 1], 0.0)
    return float(value)


@compiled
def stand_in(table: LagTable, row: int, weights: Floats, terms: Floats) -> int:
    """Predict the row's unmeasured outputs. With no weights yet, or a term missing, repeat the last."""
    verdict = evaluate_row(table.program, table.values, row, table.scratch.registers, terms)
    for output in range(len(table.tracks)):
        note, column = table.notes[row, output], first_output(table) + output
        note["blind"] = verdict != COMPLETE
        if note["measured"]:
            continue
        value = predicted(weights[output], terms) if verdict == COMPLETE and len(weights) else math.nan
        if math.isnan(value):
            value = table.values[max(row - 1, 0), column]
        table.values[row, column] = value if math.isnan(value) else plausible(table.tracks[output], value)
    return verdict


@entry_point
def roll(table: LagTable, first_row: int, stop_row: int, weights: Floats) -> None:
    for row in range(first_row, stop_row):
        stand_in(table, row, weights, table.scratch.terms)


@entry_point
def add_unmeasured_rows(
    table: LagTable, first_row: int, inputs: Floats, weights: Floats, terms: Floats, status: NDArray[np.int8]
) -> None:
    for index in range(len(inputs)):
        write_row(table, first_row + index, inputs[index])
        verdict = stand_in(table, first_row + index, weights, terms[index])
        if len(weights):
            status[index] = OK if verdict == COMPLETE else MISSING_INPUT
        else:  # waiting for the first lags is part of calibrating
            status[index] = CALIBRATING if verdict in (COMPLETE, LAG_MISSING) else MISSING_INPUT
