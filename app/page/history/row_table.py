"""Rows of one model and unit, in time order."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from app.page.views import Floats, Integers


@dataclass(slots=True)
class RowTable:
    ts: Integers
    status: NDArray[np.int8]
    outputs: Floats
    """[rows, outputs, CHART_SERIES]"""
    inputs: Floats | None
    departure: Floats | None

    def __getitem__(self, rows: slice) -> Self:
        inputs, departure = (None if each is None else each[rows] for each in (self.inputs, self.departure))
        return type(self)(self.ts[rows], self.status[rows], self.outputs[rows], inputs, departure)

    def __add__(self, later: Self) -> Self:
        inputs, departure = (
            None if own is None or more is None else np.concatenate([own, more])
            for own, more in ((self.inputs, later.inputs), (self.departure, later.departure))
        )
        return type(self)(
            np.concatenate([self.ts, later.ts]),
            np.concatenate([self.status, later.status]),
            np.concatenate([self.outputs, later.outputs]),
            inputs,
            departure,
        )

    def rows_through(self, ts: int) -> int:
        return int(self.ts.searchsorted(ts, "right"))
