"""When a unit's next row is due, and the loops that fill and close the rows of a scan table.

They share a file because Numba looks for edits only in the file of the loop that it has cached.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, pinned

DEPTH = 64
NO_SEAT = -1
IDLE, CLOSED, OVERDUE = range(3)


class Seats(NamedTuple):
    ts: Ints  # [DEPTH, seats, channels]: a ring by step
    values: Floats
    offsets: Ints
    reached: Ints  # [seats, channels]: the step of the last sample
    reached_ts: Ints
    last_offsets: Ints
    since: Floats  # as in `ChannelWait`, with NaN for None
    awaited_ts: Ints
    heard_at: Floats  # [seats]: NaN for just now
    closed: Ints  # the step of the last row
    handed: Ints  # the queues have the samples up to this step
    taking: Flags


@compiled
def quiet_row(furthest_ts: int, period_ms: int, tolerance_ms: int) -> tuple[int, float]:
    """The end of the last sample's row, and how long the unit must be quiet for that row to be due.

    That is a period; or no longer than a scan can last, if the scan of that row's time has begun.
    """
    end_ts, scan_ms = tolerance_ms - (tolerance_ms - furthest_ts) // period_ms * period_ms, 2 * tolerance_ms
    has_begun = tolerance_ms > 0 and end_ts - furthest_ts <= scan_ms
    return end_ts, (min(scan_ms, period_ms) if has_begun else period_ms) / 1000


@pinned
def take_samples(
    table: Seats, column: int, seats: Ints, ts: Ints, values: Floats, offsets: Ints, grid: Ints, refused: Ints
) -> int:
    """`grid` is the period, the tolerance and a leap. Lists the samples refused, and returns their number."""
    count, period_ms, tolerance_ms, leap_ms = 0, grid[0], grid[1], grid[2]
    for index, seat in enumerate(seats):
        if seat != NO_SEAT and table.taking[seat]:
            step = table.reached[seat, column] + 1
            table.taking[seat] = (
                0 <= step * period_ms + tolerance_ms - ts[index] < period_ms
                and ts[index] - table.reached_ts[seat, column] <= leap_ms
                and step <= table.handed[seat] + DEPTH
            )
            if table.taking[seat]:
                table.ts[step % DEPTH, seat, column] = table.reached_ts[seat, column] = ts[index]
                table.values[step % DEPTH, seat, column] = values[index]
                table.offsets[step % DEPTH, seat, column] = table.last_offsets[seat, column] = offsets[index]
                table.reached[seat, column] = step
                table.since[seat, column] = table.heard_at[seat] = math.nan
                continue
        refused[count], count = index, count + 1
    return count


@pinned
def close_rows(
    table: Seats, now: float, channels: Floats, grid: Ints, verdicts: NDArray[np.int8], fresh: Floats
) -> None:
    """`Grace.closable_ts` for each seat, up to the moment at which it would excuse a channel.

    `channels` has when each one's topic was last read to its end, and then its grace.
    """
    period_ms, tolerance_ms = grid[0], grid[1]
    for seat in range(len(verdicts)):
        reached, since, verdicts[seat] = table.reached_ts[seat], table.since[seat], IDLE
        if not table.taking[seat]:
            continue
        if math.isnan(table.heard_at[seat]):
            table.heard_at[seat] = now
        closed_ts = furthest_ts = table.closed[seat] * period_ms + tolerance_ms
        for ts in reached:
            furthest_ts = max(furthest_ts, ts)
        due_ts, quiet_s = quiet_row(furthest_ts, period_ms, tolerance_ms)
        if furthest_ts < due_ts and now < table.heard_at[seat] + quiet_s:
            due_ts -= period_ms
        slowest_ts = due_ts
        for column in range(len(reached)):
            slowest_ts = min(slowest_ts, reached[column])
            if reached[column] >= due_ts or closed_ts >= due_ts:
                since[column] = math.nan
            elif math.isnan(since[column]):
                since[column], table.awaited_ts[seat, column] = now, due_ts
            elif channels[0, column] >= since[column] + channels[1, column]:
                verdicts[seat] = OVERDUE
        if slowest_ts >= closed_ts + period_ms:
            table.closed[seat] += 1
            verdicts[seat] = CLOSED
            for column in range(len(reached)):
                fresh[seat, column] = table.values[table.closed[seat] % DEPTH, seat, column]
