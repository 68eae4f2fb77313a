"""Channels that have stopped moving, or stopped giving values, for longer than their baseline allows."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.constants import FEWEST_BAD_ROWS, GOOD_ROWS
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


def check_sensors(
    sensors: Sensors, pinned_sensors: Sensors, names: tuple[str, ...], steps: Ints, values: Floats
) -> tuple[NDArray[np.int8], list[Condition]]:
    """What each value is worth, and the news."""
    worth, news, start = np.empty(values.shape, np.int8), [], 0
    while start < len(steps):
        start, changed = check_rows(pinned_sensors, steps, values, worth, start)
        for plane, channel in np.argwhere(sensors.standing != sensors.announced).tolist() if changed else ():
            sensors.announced[plane, channel] = raised = sensors.standing[plane, channel]
            stamp, onset = steps.item(start - 1), sensors.since.item(plane, channel)
            value = sensors.last.item(channel) if raised and plane == FLAT else None
            news.append(
                Condition(stamp, onset, KINDS[plane], RAISED if raised else CLEARED, names[channel], value)
            )
    return worth, news


@pinned
def check_rows(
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


@pinned
def is_ordinary(sensors: Sensors, values: Floats) -> bool:
    """Whether a row with no gap would have nothing but sound values, and no news."""
    for channel, value in enumerate(values[0]):
        for plane in range(2):
            if sensors.standing[plane, channel] or sensors.announced[plane, channel]:
                return False
        if value == sensors.last[channel] and sensors.run[FLAT, channel] >= sensors.usual_flat[channel]:
            return False
    return True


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
