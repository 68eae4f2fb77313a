"""The outputs that are known equally late, and their deviations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.detector import Condition
from brsl_engine.monitoring.deviation import Deviations
from brsl_engine.monitoring.waiting_rows import Arrival, WaitingRows
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.terms.dictionary import Dictionary


class Lane:
    """`others` are the channels of the outputs that it leaves out."""

    def __init__(self, dictionary: Dictionary, wait: int, others: list[int]) -> None:
        self._others = others
        self.waiting = WaitingRows(wait, len(dictionary.inputs + dictionary.outputs))
        self.deviations = Deviations(dictionary)

    def fit(self, steps: Ints, values: Floats) -> None:
        self.deviations.fit(steps, self._own(values))

    def run(
        self,
        steps: Ints,
        values: Floats,
        worth: NDArray[np.int8],
        arrivals: Sequence[Arrival],
        departure: Floats,
    ) -> list[Condition]:
        """Fills in `departure` on the rows at which it becomes known. The prompt lane must run first."""
        if not self.waiting.wait:
            return self.deviations.run(steps, self._own(values), worth, departure)
        due, values, rows = self.waiting.exchange(steps, values, arrivals)
        own = np.full(len(due), np.nan)
        news = self.deviations.run(due, self._own(values), np.zeros(values.shape, np.int8), own)
        np.fmax.at(departure, rows, own)
        return [each._replace(stamp=steps.item(rows[due.searchsorted(each.stamp)])) for each in news]

    def begin_row(self, row: OneRow) -> None:
        """For the prompt lane."""
        row.is_unfinished |= self.deviations.begin_row(row.steps, self._own(row.values), row.departure)

    def _own(self, values: Floats) -> Floats:
        if self._others:
            values = values.copy()
            values[:, self._others] = np.nan
        return values
