"""What each sensor usually does, from the baseline's rows. Compiled, as it cannot wait for a quiet moment."""

import math

import numpy as np

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.monitoring.constants import (
    BULK_TAIL,
    FEWEST_BAD_ROWS,
    FEWEST_LEVELS,
    FREAK_RUN,
    GLITCH_WIDTHS,
    MOSTLY_FLAT,
    NEAR_LIMIT,
    PLATEAU_ROWS,
    RUN_MARGIN,
)
from brsl_engine.monitoring.sensors import ENDLESS, FLAT, GAP, Sensors
from brsl_engine.numerics.compiling import Floats, Ints, compiled, pinned


def learn_habits(sensors: Sensors, values: Floats, holds: list[int]) -> None:
    """Also blanks in `values` what is no part of a healthy plant: fault codes, and stuck stretches."""
    ordered = values.T.copy()
    ordered.sort()
    rows = len(values)
    _learn(sensors, values, ordered, np.array(holds, np.int64), np.empty(rows), np.empty(rows + 1, np.int64))


@pinned
def _learn(
    sensors: Sensors, values: Floats, ordered: Floats, holds: Ints, levels: Floats, runs: Ints
) -> None:
    for channel in range(len(ordered)):
        column = values[:, channel]
        distinct = _blank_fault_codes(column, ordered[channel])
        sensors.too_long[GAP, channel] = max(FEWEST_BAD_ROWS, RUN_MARGIN * _usual_gap(column, runs))
        sensors.usual_flat[channel] = sensors.too_long[FLAT, channel] = ENDLESS
        if distinct >= FEWEST_LEVELS and holds[channel] <= FEWEST_BAD_ROWS:
            count = _find_levels(column, levels, runs)
            _find_limits(sensors, channel, levels[:count], runs[:count])
            _learn_repeats(sensors, channel, column, levels[:count], runs[:count], holds[channel])


@compiled
def _blank_fault_codes(column: Floats, ordered: Floats) -> int:
    """Returns how many distinct values are left."""
    first, stop = 0, len(ordered)
    while first < stop and not abs(ordered[stop - 1]) < LARGEST:
        stop -= 1
    while first < stop and not abs(ordered[first]) < LARGEST:
        first += 1
    known, middle, reach, distinct = ordered[first:stop], 0.0, math.inf, 0
    if len(known):
        low, high = _quantile(known, BULK_TAIL), _quantile(known, 1 - BULK_TAIL)
        middle, reach = (low + high) / 2, GLITCH_WIDTHS * (high - low) if high > low else math.inf
    for row in range(len(column)):
        if not abs(column[row]) < LARGEST or abs(column[row] - middle) > reach:
            column[row] = math.nan
    for at in range(len(known)):
        distinct += abs(known[at] - middle) <= reach and (at == 0 or known[at] != known[at - 1])
    return distinct


@compiled
def _quantile(ordered: Floats, share: float) -> float:
    place = share * (len(ordered) - 1)
    below = int(place)
    return float(
        ordered[below] + (place - below) * (ordered[min(below + 1, len(ordered) - 1)] - ordered[below])
    )


@compiled
def _usual_gap(column: Floats, gaps: Ints) -> int:
    known = gaps[0] = 0
    for value in column:
        if math.isnan(value):
            gaps[known] += 1
        else:
            known += 1
            gaps[known] = 0
    if not known:
        return 0
    return _usual_longest(gaps[: known + 1] if known < FEWEST_LEVELS else gaps[1:known])


@compiled
def _usual_longest(runs: Ints) -> int:
    """A negative run does not count."""
    second = longest = count = 0
    for run in runs:
        count += run >= 0
        second, longest = max(second, min(run, longest)), max(run, longest)
    return second if count > 1 and longest > FREAK_RUN * (second + 1) else longest


@compiled
def _find_levels(column: Floats, levels: Floats, repeats: Ints) -> int:
    """Each run of one value, and how often it was repeated. Returns their number."""
    count = 0
    for value in column:
        if count and value == levels[count - 1]:
            repeats[count - 1] += 1
        elif not math.isnan(value):
            levels[count], repeats[count] = value, 0
            count += 1
    return count


@compiled
def _find_limits(sensors: Sensors, channel: int, levels: Floats, repeats: Ints) -> None:
    """The extremes, or the innermost plateaus near them: noise carries a reading a little past its stop."""
    least = most = levels[0]
    for level in levels:
        least, most = min(least, level), max(most, level)
    low, high, near = least, most, NEAR_LIMIT * (most - least)
    sensors.rests[channel] = False
    for at in range(len(levels)):
        if repeats[at] >= PLATEAU_ROWS - 1:
            if levels[at] <= least + near:
                low, sensors.rests[channel] = max(low, levels[at]), True
            if levels[at] >= most - near:
                high, sensors.rests[channel] = min(high, levels[at]), True
    sensors.limits[0, channel], sensors.limits[1, channel] = low, high


@compiled
def _learn_repeats(
    sensors: Sensors, channel: int, column: Floats, levels: Floats, repeats: Ints, hold: int
) -> None:
    for at in range(len(levels)):
        if not sensors.limits[0, channel] < levels[at] < sensors.limits[1, channel]:
            repeats[at] = -1
    longest = _usual_longest(repeats)
    freak, repeated, rows = max(longest, FEWEST_BAD_ROWS), 0, 0
    for run in repeats:
        if 0 <= run <= freak:
            repeated, rows = repeated + run, rows + run + 1
    if repeated > MOSTLY_FLAT * rows:
        return
    at = 0
    for row in range(len(column)):
        if not math.isnan(column[row]):
            at += column[row] != levels[at]
            if repeats[at] > freak:
                column[row] = math.nan
    sensors.usual_flat[channel] = max(longest, hold)
    sensors.too_long[FLAT, channel] = max(FEWEST_BAD_ROWS, RUN_MARGIN * sensors.usual_flat[channel])
