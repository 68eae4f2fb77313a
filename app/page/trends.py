"""What is charted beside a unit's outputs: its inputs, its departure and its stops."""

from collections import deque
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from app.page.views import Floats, Integers, Json, spans_where, trend_view
from brsl_engine.results import OFF

MAX_STOPS = 2000


class TrendRows(Protocol):
    ts: Integers
    status: NDArray[np.int8]
    inputs: Floats | None
    departure: Floats | None


class Envelope:
    """The lowest and the highest of each column, in runs of `stride` rows."""

    def __init__(self) -> None:
        self.stride = 1
        self._parts: list[tuple[Integers, Integers, Floats, Floats]] = []
        self._seen = self._held = 0

    def add(self, ts: Integers, values: Floats, limit: int) -> None:
        self._parts.append((np.arange(self._seen, self._seen + len(ts)), ts, values, values))
        self._seen += len(ts)
        self._held += len(ts)
        if self._held > 2 * limit:
            self.thinned(limit)

    def thinned(self, limit: int) -> tuple[Integers, Floats, Floats]:
        """The first time of each of at most `limit` runs, and its lows and highs."""
        while self._seen > limit * self.stride:
            self.stride *= 2
        positions, ts, lows, highs = map(np.concatenate, zip(*self._parts, strict=True))
        starts = np.flatnonzero(np.diff(positions // self.stride, prepend=-1))
        runs = ts[starts], np.fmin.reduceat(lows, starts), np.fmax.reduceat(highs, starts)
        self._parts, self._held = [(positions[starts], *runs)], len(starts)
        return runs


class UnitTrends:
    def __init__(self) -> None:
        self._inputs: Envelope | None = None
        self._departure: Envelope | None = None
        self._stops: deque[list[int]] = deque(maxlen=MAX_STOPS)
        self._is_off = False

    def add(self, batch: TrendRows, limit: int) -> None:
        if not len(batch.ts):
            return
        if batch.inputs is not None and batch.inputs.size:
            self._inputs = self._inputs or Envelope()
            self._inputs.add(batch.ts, batch.inputs, limit)
        if batch.departure is not None:
            self._departure = self._departure or Envelope()
            self._departure.add(batch.ts, batch.departure[:, None], limit)
        off = batch.status == OFF
        stops = spans_where(batch.ts, off)
        if self._is_off and off[0]:
            self._stops[-1][1] = stops.pop(0)[1]
        self._stops += stops
        self._is_off = bool(off[-1])

    def view(self, inputs: list[str], limit: int) -> Json:
        view: Json = {"stops": list(self._stops), "departure": None, "inputs": None}
        if self._departure:
            ts, _, highs = self._departure.thinned(limit)
            view["departure"] = trend_view(ts, {"departure": highs.T}, self._departure.stride)
        if self._inputs:
            ts, lows, highs = self._inputs.thinned(limit)
            edges = np.array([highs] if self._inputs.stride == 1 else [lows, highs]).transpose(2, 0, 1)
            view["inputs"] = trend_view(ts, dict(zip(inputs, edges, strict=True)), self._inputs.stride)
        return view
