"""Rows that cannot go straight to the learner, because an output is late or one of its lags is unknown."""

from collections.abc import Collection, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.calibration import LARGEST
from brsl_engine.memory.knots import knots_each
from brsl_engine.numerics.compiling import Flags, Floats
from brsl_engine.results import Change, Equation
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing import intervals, stand_ins
from brsl_engine.soft_sensing.angle_learner import AnyLearner, new_learner
from brsl_engine.soft_sensing.block import is_news
from brsl_engine.soft_sensing.constants import (
    FEWEST_MIXED,
    FEWEST_SEPARATE,
    LONGEST_GAP,
    PROMPT_SPACING,
    ROLLS_PER_ROW,
    SAMPLED_SHARE,
)
from brsl_engine.soft_sensing.first_order import FirstOrder, average_rows
from brsl_engine.soft_sensing.lag_buffer import ESTIMATED, LagBuffer
from brsl_engine.soft_sensing.late_results import learnable_rows
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_rows

NO_WEIGHTS = np.zeros((0, 0))


class SoftSensor:
    """Owns the learner and the lag buffer, and teaches the one from the other."""

    def __init__(self, dictionary: Dictionary, learner: AnyLearner, delays: list[int]) -> None:
        self.dictionary, self.learner = dictionary, learner
        self.lags = [
            max((lag for channel, lag in dictionary.reads if channel == output), default=0)
            for output in dictionary.outputs
        ]
        self.buffer = LagBuffer(dictionary, self.lags, delays)
        self.sampled: dict[int, FirstOrder] = {}
        self.stale_from: int | None = None  # the first step whose stand-ins predate a late result
        self.roll_credit = 0
        self._weights: Floats | None = None
        curves = len(dictionary._curves)
        self._bends = curves * (knots_each(curves) - 2)  # for each output

    @property
    def weight_count(self) -> int:
        return len(self.dictionary.names) + 1 + 3 * self._bends

    def fork(self) -> Self:
        """A copy that may predict further rows. It shares what was learned, so it must learn nothing."""
        twin = copy(self)
        twin.buffer, twin.learner = self.buffer.fork(), copy(self.learner)  # it counts the rows that it sees
        return twin

    def weights(self) -> Floats:
        """The one-step predictor, a row an output, as `stand_ins.predicted` reads it; empty at first."""
        if not self.learner.calibrated:
            return NO_WEIGHTS
        if self._weights is None:
            self._weights = np.array(self.learner.weights())
            for output, dynamics in self.sampled.items():
                self._weights[output] = dynamics.weights(self._weights[output])
            if self._bends:
                self._weights = np.hstack([self._weights, self._own_bends()])
        return self._weights

    def _own_bends(self) -> Floats:
        """Each output has knots of its own, and a slope of 0 at the others'."""
        columns, knots, slopes = self.learner.bends()
        own = np.argsort(slopes == 0, 1, kind="stable")[:, : self._bends]
        slopes = np.take_along_axis(slopes, own, 1)
        for output, dynamics in self.sampled.items():
            slopes[output] *= 1 - dynamics.pole
        return np.stack([columns[own], knots[own], slopes], 2).reshape(len(slopes), -1)

    def retune(self, settings: Settings) -> bool:
        if not self.learner.retune(settings):
            return False
        self.learner_changed()
        for dynamics in self.sampled.values():
            dynamics.calibration = settings.calibration
        return True

    def learner_changed(self) -> None:
        self._weights = None

    def equation(self) -> Equation:
        equation = self.learner.equation()
        if not self.sampled:
            return equation
        parts = list(equation.outputs)
        for output, dynamics in self.sampled.items():
            parts[output] = dynamics.equation(parts[output])
        return equation._replace(outputs=tuple(parts))

    def catch_up(self) -> bool:
        """Roll the stand-ins again from the late results, if that is affordable; say if they are current."""
        if self.stale_from is not None:
            buffer = self.buffer
            first = max(self.stale_from - buffer.first_step, buffer.rows - buffer.delay_rows, 0)
            if buffer.rows - first > self.roll_credit + ROLLS_PER_ROW:
                return False
            stand_ins.roll(buffer.table, first, buffer.rows, self.weights())
            self.roll_credit -= buffer.rows - first
            self.stale_from = None
        return True

    def predict(self, inputs: Floats, step: int, status: NDArray[np.int8]) -> Floats | None:
        """Add consecutive rows with no output known. Return [mean sd lower upper, rows, outputs]."""
        buffer, count, weights = self.buffer, len(inputs), self.weights()
        buffer.open_at(step, count)
        first_row, terms = buffer.rows, np.empty((count, len(self.dictionary.names)))
        stand_ins.add_unmeasured_rows(buffer.table, first_row, inputs, weights, terms, status)
        buffer.rows += count
        self.roll_credit = min(self.roll_credit + ROLLS_PER_ROW * count, buffer.delay_rows)
        if not len(weights):
            return None
        forecast = np.array(self.learner.predict(terms))
        for output, dynamics in self.sampled.items():
            forecast[:, :, output] = dynamics.one_step(self.learner.predict(dynamics.freeze(terms)), output)
        intervals.widen(buffer.table, first_row, step, weights, status, forecast)
        return forecast

    def respond(self, terms: Floats) -> Floats:
        """The one-step prediction of each of these rows, [rows, outputs], but for a constant."""
        means, weights = self.learner.predict(terms).mean, self.weights()
        for output, dynamics in self.sampled.items():
            steady = self.learner.predict(dynamics.freeze(terms)).mean[:, output]
            own = terms[:, dynamics.own] * weights[output, : terms.shape[1]][dynamics.own]
            means[:, output] = (1 - dynamics.pole) * steady + own.sum(1)
        return means

    def withhold(self, rows: Flags, mark: int = 1) -> None:
        """Keep the measurements of rows just predicted from being learned or scored.

        `rows` has a flag for each row, or for each row and output.
        """
        notes = self.buffer.table.notes[self.buffer.rows - len(rows) : self.buffer.rows]
        notes["doubtful"][rows], notes["raw_sd"][rows] = mark, 0.0

    def take_result(self, step: int, output: int, value: float) -> list[Change]:
        """Learn a late result, unless its row is gone or already has one."""
        buffer = self.buffer
        row, table = step - buffer.first_step, buffer.table
        oldest = max(0, buffer.rows - 1 - learnable_rows(int(table.tracks["delay"][output])))
        if not oldest <= row < buffer.rows or table.notes["measured"][row, output]:
            return []
        measured = np.full(len(self.lags), np.nan)
        measured[output] = value
        if self.lags[output] and (self.stale_from is None or step + 1 < self.stale_from):
            self.stale_from = step + 1
        changes = self.take(step, measured)
        if not self.learner.calibrated and row + 1 < buffer.rows:
            pacer, waiting = self._pacing()
            waiting &= table.notes["measured"][row + 1] > table.notes["doubtful"][row + 1]
            if pacer == output and waiting.any():
                targets = np.where(waiting, table.values[row + 1, buffer.inputs :], np.nan)
                changes += self._teach(self._terms(row + 1, row + 1), targets[None], [step + 1])
        return changes

    def take(self, step: int, measured: Floats) -> list[Change]:
        """Score, learn and keep the finite values of `measured`, which belong to the row at `step`."""
        table, row = self.buffer.table, step - self.buffer.first_step
        terms, targets = np.empty((1, len(self.dictionary.names))), np.empty((1, len(measured)))
        indirect, calibrated = np.empty(len(measured), np.bool_), self.learner.calibrated
        changes = []
        if intervals.review(table, row, calibrated, measured, terms[0], targets[0], indirect):
            if not calibrated:
                pacer, waiting = self._pacing()
                if not table.notes["measured"][max(row - 1, 0), pacer]:
                    targets[0, waiting] = np.nan
            changes += self._teach(terms, targets, [step])
        for output in indirect.nonzero()[0].tolist():
            learn = self._learn_sampled if output in self.sampled else self._learn_across_gap
            changes += learn(row, output, min(max(float(measured[output]), -LARGEST), LARGEST))
        stand_ins.enter_measurements(table, row, step, measured)
        if not self.learner.calibrated:
            for output in np.flatnonzero(np.isfinite(measured)).tolist():
                if self.lags[output] and output not in self.sampled:
                    self._notice_sampling(step, output)
        return changes

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        first_step, arrays = self.buffer.saved()
        for output, dynamics in self.sampled.items():
            arrays |= {f"{output}.{name}": array for name, array in dynamics.saved().items()}
        header = {"first_step": first_step, "stale_from": self.stale_from, "roll_credit": self.roll_credit}
        return header | {"sampled": list(self.sampled)}, arrays

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        self.buffer.restore(header["first_step"], arrays)
        self.stale_from, self.roll_credit = header["stale_from"], header["roll_credit"]
        for output in header["sampled"]:
            self.sampled[output] = dynamics = self._new_dynamics(output)
            dynamics.restore({name: arrays[f"{output}.{name}"] for name in dynamics.saved()})

    def most_bytes(self, rare: Collection[int]) -> int:
        trials = [self._new_dynamics(output).most_bytes() for output in rare if self.lags[output]]
        return self.buffer.most_bytes(gaps=bool(trials)) + sum(trials)

    def _new_dynamics(self, output: int) -> FirstOrder:
        return FirstOrder(self.dictionary, output, self.learner.settings.calibration)

    def _pacing(self) -> tuple[int, Flags]:
        """A late or rare output, and the prompt ones that calibrate only on rows just after its results.

        Until there is a model, a stand-in is only the last known value. An output that depends on it
        would choose other terms in its place, and announce a change once the stand-ins improve.
        """
        tracks = self.buffer.table.tracks
        slow = (tracks["delay"] > 0) | (tracks["spacing"] >= PROMPT_SPACING)
        candidates = slow & (tracks["lags"] > 0)
        pacer = int(np.where(candidates, tracks["delay"] + tracks["spacing"], -1).argmax())
        # If those rows keep lacking a value, any row will have to do.
        patient = tracks["count"][pacer] < 3 * self.learner.settings.calibration
        return pacer, ~slow & (tracks["sampled"] == 0) & candidates[pacer] & patient

    def _notice_sampling(self, step: int, output: int) -> None:
        track = self.buffer.table.tracks[output]
        separate = track["count"] >= FEWEST_SEPARATE and not track["adjacent"]
        mixed = track["count"] >= FEWEST_MIXED + 2 * track["lags"] and track["clean_share"] < SAMPLED_SHARE
        if not (separate or mixed):
            return
        self.sampled[output] = self._new_dynamics(output)
        # Pairs of results much closer than usual would give far noisier targets than the rest.
        reach = min(max(0.5 * track["spacing"], track["delay"] - 1), LONGEST_GAP // 2)
        track["sampled"], track["sampled_since"], track["reach"] = 1, step, int(reach)
        if track["clean_share"] > 0:  # the few rows that it was given mean something else
            self.learner = new_learner(self.dictionary, self.learner.settings)

    def _terms(self, first_row: int, last_row: int) -> Floats:
        table, width = self.buffer.table, len(self.dictionary.names)
        return evaluate_rows(table.program, table.values, first_row, last_row + 1 - first_row, width)

    def _learn_sampled(self, row: int, output: int, value: float) -> list[Change]:
        buffer = self.buffer
        anchor, found = buffer.anchor(row, output)
        if not found and row - anchor < LONGEST_GAP:
            return []
        before = float(buffer.table.values[anchor, buffer.inputs + output]) if found else None
        terms = self._terms(anchor + 1, row)
        terms[buffer.table.notes["doubtful"][anchor + 1 : row + 1, output] == ESTIMATED] = np.nan
        lessons = self.sampled[output].lessons(buffer.first_step + row, terms, value, before)
        return self._teach_one(output, *lessons)

    def _learn_across_gap(self, row: int, output: int, value: float) -> list[Change]:
        """For an output that calibrated on adjacent rows and has since become rare.

        Its error was built up over the whole gap, so the rows of the gap are averaged by their part
        in it. That makes the learner's update a Gauss-Newton step on the error after many rows.
        """
        buffer, weights = self.buffer, self.weights()
        table, (anchor, found) = buffer.table, buffer.anchor(row, output)
        gap = table.notes[anchor + 1 : row + 1, output]
        unknown = gap["blind"].any() or ESTIMATED in gap["doubtful"]
        if not found or unknown or table.tracks["turn"][output]:  # angles cannot be averaged
            return []
        stand_ins.roll(table, anchor + 1, row + 1, weights)
        impulse = np.zeros(row - anchor)
        impulse = impulse[: intervals.own_response(table, row, output, weights, impulse)]
        total, first = sum(impulse.tolist()), row + 1 - len(impulse)
        if not (total > 0.25 * np.abs(impulse).sum() and np.abs(impulse).max() < 20):
            return []
        rolled = table.values[first : row + 1, buffer.inputs + output, None]
        averages = np.empty((1, len(self.dictionary.names) + 1))
        average_rows(np.hstack([self._terms(first, row), rolled]), impulse[None], averages)
        target = averages[:, -1] + (value - rolled[-1]) / total
        return self._teach_one(output, averages[:, :-1], target, [buffer.first_step + row])

    def _teach_one(self, output: int, terms: Floats, values: Floats, steps: list[int]) -> list[Change]:
        targets = np.full((len(steps), len(self.lags)), np.nan)
        targets[:, output] = values
        return self._teach(terms, targets, steps) if steps else []

    def _teach(self, terms: Floats, targets: Floats, steps: list[int]) -> list[Change]:
        self._weights = None
        changes = []
        for change in self.learner.run(terms, targets, steps).changes:
            dynamics = self.sampled.get(self.dictionary.outputs.index(change.output))
            changes.append(dynamics.change(change) if dynamics else change)
        return list(filter(is_news, changes))
