"""A baseline's life: its rows are gathered, further rows are held until it is fitted, and then it judges."""

from bisect import bisect_right
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.baseline_rows import BaselineRows
from brsl_engine.monitoring.detector import RAISED, Condition
from brsl_engine.monitoring.features import NEVER
from brsl_engine.monitoring.held_rows import HeldRows
from brsl_engine.monitoring.lane import Lane
from brsl_engine.monitoring.sensors import LONG_AT_LIMIT
from brsl_engine.monitoring.waiting_rows import Arrival
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.numerics.few_rows import has_code
from brsl_engine.soft_sensing.late_results import learnable_rows
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.terms.dictionary import Dictionary


class Baseline:
    def __init__(self, dictionary: Dictionary, wanted: int, delays: Mapping[str, int]) -> None:
        self._dictionary, self._wanted, self._delays = dictionary, wanted, delays
        self._channels = dictionary.inputs + dictionary.outputs
        self.fit_by = NEVER
        """The last step that may be held."""
        self.start_anew()

    def start_anew(self) -> None:
        self.rows: BaselineRows | None = BaselineRows(self._wanted, len(self._channels))
        """None once it is fitted."""
        self.held, self.lanes = HeldRows(len(self._channels)), list[Lane]()

    @property
    def seen(self) -> int:
        return self.rows.seen if self.rows else self._wanted

    @property
    def is_complete(self) -> bool:
        return self.rows is None or not self.rows.missing

    @property
    def unfitted_rows(self) -> BaselineRows | None:
        """Its rows, from when the last has come until they are fitted."""
        return self.rows if self.is_complete else None

    def forget_history(self) -> None:
        self.held, self.fit_by = HeldRows(len(self._channels)), NEVER
        if not self.is_complete:
            self.start_anew()
        for lane in self.lanes:
            lane.waiting.clear()
            lane.deviations.forget_history()

    def begin_row(self, row: OneRow) -> None:
        if (rows := self.rows) is None:
            for lane in self.lanes:
                lane.begin_row(row)
            if row.step <= self.fit_by:
                row.departure[0] = np.nan
        elif rows.missing:
            rows.add(row.steps, row.values)
            row.is_unfinished |= not rows.missing
        else:
            self.held.add(row.steps, row.values, row.worth, [])

    def finish_row(self, step: int) -> list[Condition]:
        return [news for lane in self.lanes for news in lane.deviations.finish_row(step)]

    def can_hold(self, steps: Ints, worth: NDArray[np.int8]) -> bool:
        """Only the charts can tell whether an output that stays at its limit is suspect."""
        if self.rows is None or steps.item(-1) > self.fit_by:
            return False
        return not has_code(worth[:, len(self._dictionary.inputs) :], LONG_AT_LIMIT)

    def judge(
        self,
        steps: Ints,
        values: Floats,
        worth: NDArray[np.int8],
        arrivals: list[Arrival],
        sensed: list[Condition],
        departure: Floats,
    ) -> list[Condition]:
        """The held rows, and then these. A row that might have been held gets no departure."""
        news = self.judge_held() + self._chart(steps, values, worth, arrivals, sensed, departure)
        if steps.item(0) <= self.fit_by:
            departure[: bisect_right(steps, self.fit_by)].fill(np.nan)
        return news

    def judge_held(self) -> list[Condition]:
        self.fit()
        if not (held := self.held):
            return []
        self.held, (steps, values, worth) = HeldRows(len(self._channels)), held.rows()
        return self._chart(steps, values, worth, held.arrivals, [], np.zeros(len(steps)))

    def fit(self) -> None:
        if rows := self.unfitted_rows:
            self.lay_out_lanes()
            for lane in self.lanes:
                lane.fit(rows.steps, rows.values)

    def lay_out_lanes(self) -> None:
        """In place of the rows. They are then to be fitted, or restored."""
        dictionary = self._dictionary
        # A residual across an angle's wrap means nothing, so an angle is checked as a sensor only.
        waits = {
            name: learnable_rows(self._delays.get(name, 0))
            for name in dictionary.outputs
            if name not in dictionary.angles
        }
        self.rows, self.lanes = None, []
        for wait in sorted(set(waits.values())):
            others = [self._channels.index(name) for name in dictionary.outputs if waits.get(name) != wait]
            self.lanes.append(Lane(dictionary, wait, others))

    def _chart(
        self,
        steps: Ints,
        values: Floats,
        worth: NDArray[np.int8],
        arrivals: list[Arrival],
        sensed: list[Condition],
        departure: Floats,
    ) -> list[Condition]:
        news, start = list[Condition](), 0
        for failure in [*(each for each in sensed if each.state == RAISED), None]:
            part = slice(start, start := int(steps.searchsorted(failure.stamp)) if failure else len(steps))
            for lane in self.lanes:
                if part.start < part.stop:
                    known = [
                        each for each in arrivals if steps[part.start] <= each.known <= steps[part.stop - 1]
                    ]
                    news += lane.run(steps[part], values[part], worth[part], known, departure[part])
                if failure:
                    news += lane.deviations.explain(failure.stamp, failure.onset)
        return news
