"""Compiled steps that find out how fast a model goes stale, and widen its intervals to match.

The learner follows a drifting plant so closely that its own errors say nothing of a day with no
results. So copies of the predictor are frozen now and then, and run blind: on the real inputs, and on
their own past predictions. What they lose against the published prediction, by age, is what a
prediction of that age has to allow for.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned
from brsl_engine.numerics.coverage import NORMAL_95
from brsl_engine.soft_sensing.constants import (
    BLIND_CHANCE,
    BLIND_MEMORY,
    FEWEST_INPUT_ROWS,
    INPUT_MEMORY,
    LARGEST_DEVIATION,
    PATTERN_MEMORY,
    STALE_GROWTH,
    STALE_MARGIN,
)
from brsl_engine.soft_sensing.stand_ins import predicted, wrapped
from brsl_engine.terms.evaluation import COMPLETE, evaluate_row
from brsl_engine.terms.program import Program

# Of each output: rows since its newest result, and their mean at a result; the variance that was
# published then; and the count, mean and variance of its results.
AGE, SPACING, FRESH_VARIANCE, COUNT, LEVEL, VARIANCE = range(6)
LOSS, WEIGHT = range(2)
# Of a row whose result is awaited: one blind run's prediction and age, and what was published.
BLIND, BLIND_AGE, PUBLISHED, PUBLISHED_SD = range(4)
ROW, STEP, OUTPUT = range(3)


class BlindRuns(NamedTuple):
    predictors: Floats  # [runs, outputs, weights]
    ages: Floats  # [runs, outputs]; 0 until the run is started
    pasts: Floats  # [runs, outputs, lags]: its own latest predictions, the newest last
    window: Floats  # [lags + 1, channels]: the latest rows, with each output's last known value
    outputs: Floats  # [outputs, AGE to VARIANCE]
    losses: Floats  # [outputs, octaves of age, LOSS and WEIGHT]
    awaited: Floats  # [delayed outputs, ring of steps, BLIND to PUBLISHED_SD]
    awaited_steps: Ints  # [delayed outputs, ring of steps]


class BlindSpace(NamedTuple):
    """What is the same for all models of one dictionary and delays."""

    program: Program
    lagged: Flags  # [outputs]: a term reads it
    rings: Ints  # [outputs]: its place in `awaited`, or -1
    turns: Floats
    registers: Floats
    terms: Floats  # [2, terms]: of the real rows, and of one run
    kept: Floats  # [lags]
    blind: Floats  # [runs]


@pinned
def follow(
    runs: BlindRuns,
    space: BlindSpace,
    inputs: Floats,
    outputs: Floats,
    steps: Ints,
    scored: Flags,
    results: Ints,
    result_values: Floats,
    mean: Floats,
    sd: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    """Take rows that have been predicted, and widen the stale ones. `scored` is [rows, outputs]."""
    window, first_output, result = runs.window, inputs.shape[1], 0
    now = len(window) - 1
    for row in range(len(steps)):
        for older in range(now):
            for channel in range(window.shape[1]):
                window[older, channel] = window[older + 1, channel]
        for channel in range(first_output):
            window[now, channel] = inputs[row, channel]
        while result < len(results) and results[result, ROW] == row:
            _take_late(runs, space, results[result, STEP], results[result, OUTPUT], result_values[result])
            result += 1
        complete = evaluate_row(space.program, window, now, space.registers, space.terms[0]) == COMPLETE
        for output in range(len(space.turns)):
            state, value, spread = runs.outputs[output], outputs[row, output], sd[row, output]
            state[AGE] += 1
            _run_blind(runs, space, output, complete)
            if state[AGE] <= max(state[SPACING], 1.0):
                state[FRESH_VARIANCE] = spread**2 if spread < LARGEST else state[FRESH_VARIANCE]
            elif spread < LARGEST:
                excess = state[FRESH_VARIANCE] + _loss_at(runs, output, state[AGE]) - spread**2
                if excess > 0:
                    # An excess that is small beside the variance may well be luck, and counts for little.
                    stale = math.sqrt(
                        spread**2 + STALE_MARGIN * excess / (1 + BLIND_CHANCE * spread**2 / excess)
                    )
                    centre, sd[row, output] = mean[row, output], stale
                    lower[row, output] = min(lower[row, output], centre - NORMAL_95 * stale)
                    upper[row, output] = max(upper[row, output], centre + NORMAL_95 * stale)
            if scored[row, output] and space.rings[output] >= 0:
                _await(runs, space, steps[row], output, mean[row, output], spread)
            if abs(value) < LARGEST:
                for run in range(len(space.blind) if scored[row, output] else 0):
                    blind, age = space.blind[run], runs.ages[run, output]
                    _score(runs, space, output, age, value - blind, value - mean[row, output], spread)
                _note_result(runs, output, value)


@compiled
def _spread(state: Floats, turn: float) -> float:
    return turn / 4 if turn else math.sqrt(state[VARIANCE])


@compiled
def _run_blind(runs: BlindRuns, space: BlindSpace, output: int, complete: bool) -> None:
    """Fill `space.blind` with each run's prediction of the newest row; NaN where it has none."""
    window, state, turn = runs.window, runs.outputs[output], space.turns[output]
    column, now = window.shape[1] - len(space.turns) + output, len(window) - 1
    lags = now if space.lagged[output] else 0
    reach = LARGEST if turn else LARGEST_DEVIATION * _spread(state, turn)
    for lag in range(lags):
        space.kept[lag] = window[lag, column]
    for run in range(len(space.blind)):
        space.blind[run], past = math.nan, runs.pasts[run, output]
        if not runs.ages[run, output]:
            continue
        runs.ages[run, output] += 1
        known, terms = complete, space.terms[int(lags > 0)]
        for lag in range(lags):
            window[lag, column] = past[lag]
        if lags:
            known = evaluate_row(space.program, window, now, space.registers, terms) == COMPLETE
        value = predicted(runs.predictors[run, output], terms) if known else math.nan
        if abs(value - state[LEVEL]) <= reach:
            space.blind[run] = value
        elif lags and not math.isnan(value + past[lags - 1]):  # an input's spike, or the run has run away
            space.blind[run] = min(max(past[lags - 1], state[LEVEL] - reach), state[LEVEL] + reach)
        for lag in range(lags - 1):
            past[lag] = past[lag + 1]
        if lags and not math.isnan(space.blind[run]):
            past[lags - 1] = space.blind[run]
    for lag in range(lags):
        window[lag, column] = space.kept[lag]


@compiled
def _note_result(runs: BlindRuns, output: int, value: float) -> None:
    state, window = runs.outputs[output], runs.window
    window[len(window) - 1, window.shape[1] - len(runs.outputs) + output] = value
    state[COUNT] += 1
    # One long silence must not become the usual spacing.
    spacing = min(state[AGE], 4 * state[SPACING] + 4) if state[COUNT] > 2 else state[AGE]
    state[SPACING] += (spacing - state[SPACING]) / min(max(state[COUNT] - 1, 1), PATTERN_MEMORY)
    state[AGE], rate = 0.0, 1 / min(state[COUNT], INPUT_MEMORY)
    deviation, reach = value - state[LEVEL], LARGEST_DEVIATION * math.sqrt(state[VARIANCE])
    if state[COUNT] > FEWEST_INPUT_ROWS and reach:
        deviation = min(max(deviation, -reach), reach)
    state[LEVEL] += rate * deviation
    state[VARIANCE] = (1 - rate) * (state[VARIANCE] + rate * deviation**2)


@compiled
def _await(runs: BlindRuns, space: BlindSpace, step: int, output: int, mean: float, sd: float) -> None:
    """Keep one run's prediction, by turns that no regular spacing of results falls in with."""
    ring, run = space.rings[output], step % 1009 % 61 % len(space.blind)
    place = step % runs.awaited.shape[1]
    entry, runs.awaited_steps[ring, place] = runs.awaited[ring, place], step
    entry[BLIND], entry[BLIND_AGE] = space.blind[run], runs.ages[run, output]
    entry[PUBLISHED], entry[PUBLISHED_SD] = mean, sd


@compiled
def _take_late(runs: BlindRuns, space: BlindSpace, step: int, output: int, value: float) -> None:
    ring, place = space.rings[output], step % runs.awaited.shape[1]
    if abs(value) < LARGEST:
        if runs.awaited_steps[ring, place] == step:
            entry = runs.awaited[ring, place]
            errors = value - entry[BLIND], value - entry[PUBLISHED]
            _score(runs, space, output, entry[BLIND_AGE], errors[0], errors[1], entry[PUBLISHED_SD])
        _note_result(runs, output, value)


@compiled
def _score(
    runs: BlindRuns, space: BlindSpace, output: int, age: float, blind: float, published: float, sd: float
) -> None:
    state, turn = runs.outputs[output], space.turns[output]
    blind, published = abs(wrapped(blind, turn)), abs(wrapped(published, turn))
    reach = LARGEST_DEVIATION * _spread(state, turn)
    if math.isnan(blind) or not published <= min(
        LARGEST_DEVIATION * sd, reach
    ):  # a spike, which no age explains
        return
    octave = min(int(math.log2(age - 1)), runs.losses.shape[1] - 1)
    sums = runs.losses[output, octave]
    kept = 1 - 1 / (BLIND_MEMORY * max(2.0**octave / max(state[SPACING], 1.0), 1.0))
    sums[LOSS] = kept * sums[LOSS] + min(blind, reach) ** 2 - published**2
    sums[WEIGHT] = kept * sums[WEIGHT] + 1


@compiled
def _loss_at(runs: BlindRuns, output: int, age: float) -> float:
    """It never falls with age, so an octave is pooled with later ones that lost less."""
    losses, position = runs.losses[output], math.log2(age / 1.5)
    before = loss = 0.0
    for octave in range(int(position) + 2):
        before, least, total, weight = loss, math.inf, 0.0, 0.0
        for later in range(octave, len(losses)):
            total, weight = total + losses[later, LOSS], weight + losses[later, WEIGHT]
            least = min(least, total / weight) if weight else least
        if not weight:  # no run has been this old
            least = min(loss * STALE_GROWTH, 2 * runs.outputs[output, VARIANCE])
        loss = max(least, loss)
    return float(before + (loss - before) * (position - np.floor(position)))
