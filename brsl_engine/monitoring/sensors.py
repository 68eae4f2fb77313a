"""Channels that have stopped moving, or stopped giving values, for longer than their baseline allows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.constants import (
    FEWEST_BAD_ROWS,
    FEWEST_LEVELS,
    FREAK_RUN,
    GOOD_ROWS,
    MOSTLY_FLAT,
    NEAR_LIMIT,
    PLATEAU_ROWS,
    RUN_MARGIN,
)
from brsl_engine.monitoring.detector import CLEARED, RAISED, SILENT, STUCK, Condition
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned

# What a value is worth. At a limit, only the model can tell whether a flat channel should be moving.
SOUND, SUSPECT, FLAT_AT_LIMIT, LONG_AT_LIMIT = range(4)
KINDS = (STUCK, SILENT)
FLAT, GAP = range(2)
ENDLESS = 2**62


class Sensors(NamedTuple):
    """The planes FLAT and GAP count repeated values, and rows with none."""

    usual_flat: Ints  # [channels]
    too_long: Ints  # [2, channels]
    limits: Floats  # [2, channels]: a channel may rest at or beyond these
    rests: Flags  # [channels]: whether it did so in the baseline
    last: Floats  # [channels]
    run: Ints  # [2, channels]
    since: Ints  # [2, channels]: the step at which the run began
    good: Ints  # [2, channels]: moves, or values, since the run was too long
    standing: Flags  # [2, channels]
    announced: Flags  # [2, channels]


def new_sensors(channels: int) -> Sensors:
    """Until it has a baseline, nothing is too long."""
    return Sensors(
        usual_flat=np.full(channels, ENDLESS),
        too_long=np.full((2, channels), ENDLESS),
        limits=np.zeros((2, channels)),
        rests=np.zeros(channels, np.bool_),
        last=np.full(channels, np.nan),
        run=np.zeros((2, channels), np.int64),
        since=np.zeros((2, channels), np.int64),
        good=np.zeros((2, channels), np.int64),
        standing=np.zeros((2, channels), np.bool_),
        announced=np.zeros((2, channels), np.bool_),
    )


def fit_sensors(sensors: Sensors, values: Floats, holds: list[int]) -> None:
    """Learn what is usual from the baseline's `values`, and blank any stretch of them that was stuck."""
    for channel, column in enumerate(values.T):
        rows = np.flatnonzero(np.isfinite(column))
        gaps = np.diff(rows, prepend=-1, append=len(column)) - 1
        longest_gap = _usual_longest(gaps if len(rows) < FEWEST_LEVELS else gaps[1:-1]) if len(rows) else 0
        sensors.too_long[GAP, channel] = max(FEWEST_BAD_ROWS, RUN_MARGIN * longest_gap)
        sensors.usual_flat[channel] = sensors.too_long[FLAT, channel] = ENDLESS
        known = column[rows]
        if len(np.unique(known)) < FEWEST_LEVELS or holds[channel] > FEWEST_BAD_ROWS:
            continue
        starts = np.flatnonzero(np.diff(known, prepend=np.nan) != 0)
        levels, repeats = known[starts], np.diff(starts, append=len(known)) - 1
        low, high = sensors.limits[:, channel] = _limits(levels, repeats)
        inside = (levels > low) & (levels < high)
        sensors.rests[channel] = (repeats[~inside] >= PLATEAU_ROWS - 1).any()
        longest = _usual_longest(repeats[inside])
        freak = inside & (repeats > max(longest, FEWEST_BAD_ROWS))
        if repeats[inside & ~freak].sum() > MOSTLY_FLAT * (repeats[inside & ~freak] + 1).sum():
            continue
        column[rows[freak.repeat(repeats + 1)]] = np.nan
        sensors.usual_flat[channel] = max(longest, holds[channel])
        sensors.too_long[FLAT, channel] = max(FEWEST_BAD_ROWS, RUN_MARGIN * sensors.usual_flat[channel])


def _usual_longest(runs: Ints) -> int:
    second, longest = np.sort(np.append(runs, [0, 0]))[-2:].tolist()
    return int(second if len(runs) > 1 and longest > FREAK_RUN * (second + 1) else longest)


def _limits(levels: Floats, repeats: Ints) -> tuple[float, float]:
    """The extremes, or the innermost plateaus near them: noise carries a reading a little past its stop."""
    low, high = levels.min(), levels.max()
    plateaus, near = levels[repeats >= PLATEAU_ROWS - 1], NEAR_LIMIT * (high - low)
    return plateaus[plateaus <= low + near].max(initial=low), plateaus[plateaus >= high - near].min(
        initial=high
    )


def check_sensors(
    sensors: Sensors, names: tuple[str, ...], steps: Ints, values: Floats
) -> tuple[NDArray[np.int8], list[Condition]]:
    """What each value is worth, and the news."""
    worth, news, start = np.empty(values.shape, np.int8), [], 0
    while start < len(steps):
        start, changed = _check_rows(sensors, steps, values, worth, start)
        for plane, channel in np.argwhere(sensors.standing != sensors.announced).tolist() if changed else ():
            sensors.announced[plane, channel] = raised = sensors.standing[plane, channel]
            stamp, onset = steps.item(start - 1), sensors.since.item(plane, channel)
            value = sensors.last.item(channel) if raised and plane == FLAT else None
            news.append(
                Condition(stamp, onset, KINDS[plane], RAISED if raised else CLEARED, names[channel], value)
            )
    return worth, news


@pinned
def _check_rows(
    sensors: Sensors, steps: Ints, values: Floats, worth: NDArray[np.int8], start: int
) -> tuple[int, bool]:
    """Returns the index of the next row, and whether the last one raised or cleared anything."""
    for row in range(start, len(steps)):
        changed = False
        for channel in range(values.shape[1]):
            if math.isfinite(values[row, channel]):
                worth[row, channel] = _take_value(sensors, channel, steps[row], values[row, channel])
            else:
                worth[row, channel] = SOUND
                _take_gap(sensors, channel, steps[row])
            for plane in range(2):
                changed |= sensors.standing[plane, channel] != sensors.announced[plane, channel]
        if changed:
            return row + 1, True
    return len(steps), False


@compiled
def _take_gap(sensors: Sensors, channel: int, step: int) -> None:
    if not sensors.run[GAP, channel]:
        sensors.since[GAP, channel] = step
    sensors.run[GAP, channel] += 1
    sensors.good[GAP, channel] = 0
    if sensors.run[GAP, channel] >= sensors.too_long[GAP, channel]:
        sensors.standing[GAP, channel], sensors.standing[FLAT, channel] = True, False


@compiled
def _take_value(sensors: Sensors, channel: int, step: int, value: float) -> int:
    run, good, standing = sensors.run[:, channel], sensors.good[:, channel], sensors.standing[:, channel]
    run[GAP], good[GAP] = 0, good[GAP] + 1
    if good[GAP] >= GOOD_ROWS or sensors.too_long[GAP, channel] > FEWEST_BAD_ROWS:
        standing[GAP] = False
    if value == sensors.last[channel]:
        run[FLAT] += 1
    else:
        run[FLAT], good[FLAT], sensors.since[FLAT, channel] = 0, good[FLAT] + 1, step
    sensors.last[channel] = value
    at_limit = not sensors.limits[0, channel] < value < sensors.limits[1, channel]
    too_long = run[FLAT] >= sensors.too_long[FLAT, channel]
    if too_long and not at_limit and not standing[GAP]:
        standing[FLAT], good[FLAT] = True, 0
    elif good[FLAT] >= GOOD_ROWS or sensors.too_long[FLAT, channel] == ENDLESS:
        standing[FLAT] = False
    if standing[FLAT] or (not at_limit and run[FLAT] - 1 > sensors.usual_flat[channel]):
        return SUSPECT
    if at_limit and run[FLAT] > sensors.usual_flat[channel]:
        return LONG_AT_LIMIT if too_long else FLAT_AT_LIMIT
    return SOUND
