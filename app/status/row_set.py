"""A set of row times, kept as runs of rows that follow one another."""

from array import array
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.typing import NDArray

from app.rows.sample_queue import NEVER


class RowSet:
    """Takes rows in any order, any number of times. Past `most_runs`, the oldest are forgotten."""

    __slots__ = ("_count", "_firsts", "_lasts", "_most_runs", "_period_ms", "forgotten_ts")

    def __init__(self, period_ms: int, most_runs: int) -> None:
        self._period_ms, self._most_runs = period_ms, most_runs
        self._firsts, self._lasts = array("q"), array("q")
        self._count, self.forgotten_ts = 0, NEVER

    def __len__(self) -> int:
        return self._count

    @property
    def last_ts(self) -> int:
        return self._lasts[-1] if self._lasts else NEVER

    def add(self, first_ts: int, last_ts: int) -> None:
        firsts, lasts = self._firsts, self._lasts
        start = bisect_left(lasts, first_ts - self._period_ms)
        stop = bisect_right(firsts, last_ts + self._period_ms)
        if start < stop:
            first_ts, last_ts = min(first_ts, firsts[start]), max(last_ts, lasts[stop - 1])
            self._count -= (
                (sum(lasts[start:stop]) - sum(firsts[start:stop])) // self._period_ms + stop - start
            )
        self._count += (last_ts - first_ts) // self._period_ms + 1
        firsts[start:stop], lasts[start:stop] = array("q", [first_ts]), array("q", [last_ts])
        if len(firsts) > self._most_runs:
            self.forgotten_ts = max(self.forgotten_ts, lasts[0])
            self._count -= (lasts[0] - firsts[0]) // self._period_ms + 1
            del firsts[0], lasts[0]

    def runs_after(self, ts: int) -> list[tuple[int, int]]:
        """The first and the last time of each."""
        start, period_ms = bisect_right(self._lasts, ts), self._period_ms
        runs = zip(self._firsts[start:], self._lasts[start:], strict=True)
        return [(max(first, last - (last - ts - 1) // period_ms * period_ms), last) for first, last in runs]

    def count_after(self, ts: int) -> int:
        return sum((last - first) // self._period_ms + 1 for first, last in self.runs_after(ts))

    def count_within(self, first_ts: int, last_ts: int) -> int:
        runs = range(bisect_left(self._lasts, first_ts), bisect_right(self._firsts, last_ts))
        spans = (min(self._lasts[run], last_ts) - max(self._firsts[run], first_ts) for run in runs)
        return sum(span // self._period_ms + 1 for span in spans)

    def latest(self, count: int) -> NDArray[np.int64]:
        """The times of the last so many rows, newest first."""
        times: list[int] = []
        for first, last in zip(reversed(self._firsts), reversed(self._lasts), strict=True):
            times += range(last, first - 1, -self._period_ms)[: count - len(times)]
        return np.array(times, np.int64)
