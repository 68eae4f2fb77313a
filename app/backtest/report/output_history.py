"""What the report keeps of one output of one unit."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from app.backtest.report.freezes import Freezes
from app.backtest.report.own_past import Autoregression, OwnPast
from app.backtest.report.regime_coverage import RegimeCoverage
from app.backtest.report.scores import Score
from app.page.thinned_rows import ThinnedRows
from app.page.views import Floats, Integers, Json
from brsl_engine.monitoring.detector import CLEARED, RAISED
from brsl_engine.terms.angles import nearest_turn

FOR_EVER = np.iinfo(np.int64).max


class OutputHistory:
    def __init__(self, name: str, delay_ms: int, turn: float | None) -> None:
        self.name, self.delay_ms, self.turn = name, delay_ms, turn
        self.score = Score()
        self.rows = ThinnedRows()
        self.past = OwnPast(delay_ms, turn)
        self.regimes = RegimeCoverage()
        self.freezes = Freezes()
        self.measurements = 0  # while running
        self.changes = 0
        self.equations = self.equations_with_inputs = 0
        self.moves = 0
        self.copies: Counter[str] = Counter()
        """For an input, on how many of the output's `moves` to a new value it had that very value."""
        self._autoregression = Autoregression()
        self._stuck: list[list[int]] = []  # spans of time

    def note_equation(self, fit: Json, inputs: Sequence[str]) -> None:
        self.equations += 1
        self.equations_with_inputs += not set(re.findall(r"\w+", " ".join(fit["terms"]))).isdisjoint(inputs)

    def note_stuck(self, condition: Json) -> None:
        if condition["state"] == RAISED:
            self._stuck.append([condition["onset_ts"], FOR_EVER])
        elif condition["state"] == CLEARED and self._stuck:
            self._stuck[-1][1] = condition["ts"]

    def add(
        self, ts: Integers, series: Floats, running: NDArray[np.bool_], row_limit: int
    ) -> tuple[Integers, Integers]:
        """`series` has a row per chart series. Returns the positions scored, and those that missed."""
        if self.turn:
            series[0] = nearest_turn(series[0], series[1], self.turn)
        self.rows.add(ts, series, row_limit)
        # A stop's zeros would spoil the rivals and flatter the model; a stuck value would do the reverse.
        measured = np.where(running, series[0], np.nan)
        self.measurements += int(np.count_nonzero(~np.isnan(measured)))
        for start, end in self._stuck:
            measured[(ts >= start) & (ts < end)] = np.nan
        self._stuck = [span for span in self._stuck if span[1] > ts[-1]]
        if not self.delay_ms:
            self.past.learn(ts, measured)
        past = self.past.at(ts)
        scored = np.flatnonzero(~np.isnan(measured + series[1] + past.last))
        last_miss, mean_miss = nearest_turn((measured - [past.last, past.mean])[:, scored], 0, self.turn)
        covered = self.score.add(series[:, scored], last_miss, mean_miss)
        self._autoregression.add(past.regressors[:, scored], last_miss)
        self.score.autoregression_squared = self._autoregression.squared_error
        self.regimes.add(series[1, scored], covered)
        self.freezes.add(measured[scored])
        return scored, scored[~covered]
