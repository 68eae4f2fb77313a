"""Keep a bounded part of a long history, without losing its spikes."""

import numpy as np
import orjson

from app.page.views import STRIP_CELLS, Floats, Integers, Json, share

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


class ThinnedSnapshots:
    """Evenly spaced records of the models topic, and always the last."""

    def __init__(self) -> None:
        self.last: Json | None = None
        self._encoded: list[bytes] = []
        self._stride = 1
        self._seen = 0

    def add(self, snapshots: list[Json], limit: int) -> None:
        due = snapshots[-self._seen % self._stride :: self._stride]
        # As bytes, a record takes a tenth of the memory.
        self._encoded += [bytes(memoryview(orjson.dumps(snapshot))) for snapshot in due]
        self._seen += len(snapshots)
        self.last = snapshots[-1]
        self._thin(limit)

    def _thin(self, limit: int) -> None:
        while len(self._encoded) > limit:
            self._encoded, self._stride = self._encoded[::2], self._stride * 2

    def records(self, limit: int) -> list[Json]:
        self._thin(limit)
        records = [orjson.loads(record) for record in self._encoded]
        return [*records, self.last] if self.last and records[-1]["ts"] != self.last["ts"] else records


class MissStrip:
    """How many values were scored, and how many fell outside their interval, in equal runs of rows."""

    CELLS = 8 * STRIP_CELLS

    def __init__(self) -> None:
        self._counts = np.zeros((2, self.CELLS), np.int64)
        self._stride = 1
        self._seen = 0

    def extend(self, rows: int) -> int:
        """Make room for more rows, and return the position of the first."""
        self._seen += rows
        while self._seen > self.CELLS * self._stride:
            halved = self._counts.reshape(2, -1, 2).sum(axis=2)
            self._counts, self._stride = np.hstack([halved, np.zeros_like(halved)]), self._stride * 2
        return self._seen - rows

    def count(self, scored: Integers, outside: Integers) -> None:
        for counts, positions in zip(self._counts, (scored, outside), strict=True):
            counts += np.bincount(positions // self._stride, minlength=self.CELLS)

    def view(self) -> list[float | None]:
        used = -(-self._seen // self._stride)
        cells = np.arange(used) * STRIP_CELLS // max(used, 1)
        scored, outside = (np.bincount(cells, row[:used], STRIP_CELLS).tolist() for row in self._counts)
        return [share(*pair) for pair in zip(outside, scored, strict=True)]
