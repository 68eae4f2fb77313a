"""Keep a bounded part of a long history's equations and misses."""

import numpy as np
import orjson

from app.page.views import STRIP_CELLS, Integers, Json, share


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
