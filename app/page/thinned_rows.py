"""Keep a bounded part of an output's rows, without losing its spikes."""

import numpy as np

from app.page.views import Floats, Integers

ROWS_PER_BUCKET = 3


class ThinnedRows:
    """Of every `stride` rows of one output: the lowest, the highest and the worst predicted.

    They are real rows, so that a chart shows nothing that did not happen.
    """

    def __init__(self) -> None:
        self.stride = 1
        self.ts: Integers = np.empty(0, np.int64)
        self.values: Floats = np.empty((4, 0))
        self._positions: Integers = np.empty(0, np.int64)
        self._seen = 0

    def add(self, ts: Integers, values: Floats, limit: int) -> None:
        self.ts = np.concatenate([self.ts, ts])
        self.values = np.concatenate([self.values, values], axis=1)
        self._positions = np.concatenate([self._positions, np.arange(self._seen, self._seen + len(ts))])
        self._seen += len(ts)
        if len(self.ts) > 2 * limit:
            self.thin(limit)

    def thin(self, limit: int) -> None:
        """Leave about `limit` rows at most."""
        if self.stride == 1 and self._seen <= limit:
            return
        # Doubling makes each bucket a union of earlier ones, so no extreme is lost on the way.
        while self._seen * ROWS_PER_BUCKET > limit * self.stride:
            self.stride *= 2
        buckets = self._positions // self.stride
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        measured, predicted = self.values[:2]
        level = np.where(np.isnan(measured), predicted, measured)
        keep = np.zeros(len(level), np.bool_)
        keep[[0, -1]] = True
        for merit in (level, -level, np.abs(measured - predicted)):
            keep[best_of_each(merit, starts)] = True
        # A bucket with nothing in it keeps one empty row, which breaks the line.
        keep[starts[~np.logical_or.reduceat(keep, starts)]] = True
        self.ts, self.values, self._positions = self.ts[keep], self.values[:, keep], self._positions[keep]


def best_of_each(merit: Floats, starts: Integers) -> Integers:
    """The first position of the greatest merit in each bucket that is not all NaN."""
    best = np.repeat(np.fmax.reduceat(merit, starts), np.diff(starts, append=len(merit)))
    winners = np.flatnonzero(merit == best)
    return winners[np.diff(starts.searchsorted(winners, side="right"), prepend=0) > 0]
