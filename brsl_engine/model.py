"""The engine's upper layer: channel values on a time grid in; predictions, equations and changes out."""

import math
from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Self

import numpy as np
import orjson
from numpy.typing import ArrayLike

from brsl_engine.learner import Learner
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.results import Change, Equation, Prediction, Steps
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.block import Block, checked_block, net_changes
from brsl_engine.soft_sensing.late_results import HiddenValues, LateResult
from brsl_engine.soft_sensing.soft_sensor import SoftSensor
from brsl_engine.soft_sensing.stand_ins import add_plain_rows
from brsl_engine.stored.formats import MODEL
from brsl_engine.terms.dictionary import Dictionary, as_rows
from brsl_engine.terms.evaluation import evaluate_rows

LAYOUT_BYTES = 2048  # more than the header's counters and the arrays' names and shapes take
LONGEST_DELAY = 1_000_000
ROWS_AT_ONCE = 2048  # bounds the memory for terms, however large the block


class Model:
    """Predicts each row's outputs from its inputs and earlier rows, and then learns from it.

    Any split of the rows into blocks, and any save and restore, gives the same bits.

    Args:
        delays: for an output from an analyser or a lab, how many rows later its value becomes known.

    >>> random = np.random.default_rng(0)
    >>> inputs = random.normal(size=(400, 2))
    >>> pressure = 16 + 0.5 * inputs[:, 0] * inputs[:, 1] + random.normal(0, 0.01, 400)
    >>> model = Model(Dictionary(["fuel", "air"], ["pressure"], degree=2))
    >>> steps = model.run(inputs, pressure)
    >>> [(term, round(value, 2)) for term, value, _ in model.equation().outputs[0].terms]
    [('fuel*air', 0.5)]
    """

    def __init__(
        self,
        dictionary: Dictionary,
        settings: Settings | None = None,
        delays: Mapping[str, int] | None = None,
    ) -> None:
        self._start(dictionary, Learner(dictionary.names, dictionary.outputs, settings), delays or {})

    def _start(self, dictionary: Dictionary, learner: Learner, delays: Mapping[str, int]) -> None:
        self.dictionary = dictionary
        self._delays = _delays_in_order(dictionary.outputs, delays)
        self._sensor = SoftSensor(dictionary, learner, self._delays)
        self._last_step: int | None = None
        self._hidden = HiddenValues(self._delays)

    @property
    def settings(self) -> Settings:
        return self._sensor.learner.settings

    @property
    def delays(self) -> dict[str, int]:
        return {self.dictionary.outputs[output]: self._delays[output] for output in self._hidden.waiting}

    @property
    def calibrated(self) -> bool:
        return self._sensor.learner.calibrated

    @property
    def rows(self) -> int:
        """Rows learned so far; a late result counts as a row of its own."""
        return self._sensor.learner.rows

    @property
    def support_sizes(self) -> tuple[int, ...]:
        """How many terms each output's equation has."""
        if self._sensor.sampled and self.calibrated:
            return tuple(len(output.terms) for output in self.equation().outputs)
        return self._sensor.learner.support_sizes

    @property
    def max_state_bytes(self) -> int:
        """An upper bound on `len(to_bytes())`, which takes every output to be rare and measured alone."""
        return self._state_bytes(range(len(self._delays)))

    @property
    def usual_state_bytes(self) -> int:
        """The same bound, while the outputs that have no delay are measured on every row."""
        return self._state_bytes(self._hidden.waiting)

    def _state_bytes(self, rare: Collection[int]) -> int:
        own = LAYOUT_BYTES + 2 * len(self._definition) + 256 * len(self._delays) + 16 * sum(self._delays)
        schedules = min(len(rare) + 1, len(self._delays))
        return own + self._sensor.most_bytes(rare) + self._sensor.learner._state_bytes(schedules)

    def run(
        self,
        inputs: ArrayLike,
        outputs: ArrayLike,
        steps: ArrayLike | None = None,
        snapshots: ArrayLike | None = None,
        results: Sequence[LateResult] = (),
        learn: ArrayLike | None = None,
    ) -> Steps:
        """Predict each row, then learn it.

        Args:
            inputs: [rows, inputs]. A row that lacks a value is neither predicted nor learned.
            outputs: [rows, outputs]; NaN where there is no measurement. A delayed output's value stands
                in the row of its own time, and is hidden from the model until its delay has passed.
            steps: each row's place on the time grid, increasing; by default the rows follow on.
            snapshots: the rows after which the equation is wanted.
            results: delayed outputs' values for earlier rows. One that is more than twice its delay
                old is ignored.
            learn: False for a row that is only to be predicted. Its values still serve as later
                rows' lags, and a late result for it is not learned either.
        """
        block = checked_block(self.dictionary, inputs, outputs, steps, snapshots, learn, self._last_step)
        count, due = len(block.steps), self._results_by_row(results, block) if results else {}
        if not count:
            return self._run_mixed(block, due, None)
        if self._hidden.waiting:
            block = block._replace(outputs=block.outputs.copy())
            for result in self._hidden.exchange(block.steps, block.outputs):
                due.setdefault(result.row, []).append(result)
        self._last_step = block.steps.item(-1)
        plain = self._run_plain(block, 0, min(count, ROWS_AT_ONCE))
        steps_taken = plain if plain and len(plain.status) == count else self._run_mixed(block, due, plain)
        if count > 1:
            self._sensor.buffer.release_spare_rows()
        return steps_taken

    def predict(self, inputs: ArrayLike, steps: ArrayLike | None = None) -> Prediction:
        """What `run` would predict for these next rows if none of their outputs were measured.

        Changes nothing. With output lags it is a forecast, whose interval widens row by row.
        """
        rows = as_rows(inputs, self.dictionary.inputs, "inputs")
        if not (self.dictionary.max_lag or self._hidden.waiting):
            return self._sensor.learner.predict(self.dictionary.evaluate(rows))
        unmeasured = np.full((len(rows), len(self._delays)), np.nan)
        trial = self.from_bytes(self.to_bytes()).run(rows, unmeasured, steps)
        return Prediction(trial.mean, trial.sd, trial.lower, trial.upper)

    def equation(self) -> Equation:
        """The sparse equations as they stand."""
        return self._sensor.equation()

    def retune(self, settings: Settings) -> bool:
        """Take new settings and keep what was learned. If that cannot be done, change nothing and say so."""
        return self._sensor.retune(settings)

    def forget_history(self) -> None:
        """Drop the earlier rows and keep what was learned from them, as to start another unit."""
        self._sensor.buffer.clear()
        self._sensor.stale_from = self._last_step = None
        self._hidden.clear()

    def to_bytes(self) -> bytes:
        """Everything needed to go on, in a versioned form."""
        header, arrays = self._sensor.saved()
        header |= {"dictionary": self._definition, "delays": self.delays, "last_step": self._last_step}
        arrays |= self._hidden.saved()
        arrays["learner"] = np.frombuffer(self._sensor.learner.to_bytes(), np.uint8)
        return MODEL.write(header, arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        header, arrays = MODEL.read(data)
        model = cls.__new__(cls)
        learner = Learner.from_bytes(arrays["learner"].tobytes())
        model._start(_dictionary_from(header["dictionary"]), learner, header["delays"])
        model._sensor.restore(header, arrays)
        model._last_step = header["last_step"]
        model._hidden.restore(arrays)
        return model

    @cached_property
    def _definition(self) -> str:
        return orjson.dumps(self.dictionary._definition).decode()

    def _results_by_row(self, results: Sequence[LateResult], block: Block) -> dict[int, list[LateResult]]:
        due: dict[int, list[LateResult]] = {}
        for result in results:
            row, step, output, value = result
            if not 0 <= row < len(block.steps) or output not in self._hidden.waiting:
                raise ValueError(
                    f"{result} does not fit; give a row of this block, and the position of an output "
                    "that has a delay"
                )
            if math.isfinite(value):
                due.setdefault(int(row), []).append(LateResult(int(row), int(step), int(output), value))
        return due

    def _run_plain(self, block: Block, start: int, stop: int) -> Steps | None:
        """Hand the learner as many rows from `start` as need no soft sensing."""
        sensor, dictionary = self._sensor, self.dictionary
        if self._hidden.waiting or sensor.sampled:
            return None
        if dictionary.max_lag:
            buffer, terms = sensor.buffer, np.empty((stop - start, len(dictionary.names)))
            buffer.open_at(block.steps.item(start), len(terms))
            count = add_plain_rows(
                buffer.table, buffer.rows, block.inputs, block.outputs, block.steps, start, terms
            )
            if not count:
                return None
            buffer.rows += count
            terms, stop = terms[:count], start + count
        else:
            terms = evaluate_rows(
                dictionary._program, block.inputs, start, stop - start, len(dictionary.names)
            )
        sensor.learner_changed()
        rows = slice(start, stop)
        targets = block.outputs[rows]
        if block.learn is not None:
            targets = np.where(block.learn[rows, None], targets, np.nan)
        return sensor.learner.run(terms, targets, block.steps[rows], block.snapshots[rows])

    def _run_mixed(self, block: Block, due: dict[int, list[LateResult]], plain: Steps | None) -> Steps:
        count = len(block.steps)
        forecast = np.full((4, count, len(self._delays)), np.nan)
        whole = Steps(np.empty(count, np.int8), forecast[0], forecast[1], forecast[2], forecast[3], [], [])
        measured = np.asarray(np.isfinite(block.outputs).any(1))
        ends = _stretch_ends(block.steps, measured, due)
        start = 0
        while start < count:
            if plain:
                stop = start + len(plain.status)
                whole.status[start:stop], forecast[:, start:stop] = plain.status, plain[1:5]
                whole.changes.extend(plain.changes)
                whole.equations.extend((start + row, equation) for row, equation in plain.equations)
            else:
                stop = min(ends[bisect_right(ends, start)], start + ROWS_AT_ONCE)
                stop = self._run_soft(block, start, stop, due.get(start, []), measured, whole, forecast)
            start = stop
            plain = self._run_plain(block, start, min(count, start + ROWS_AT_ONCE)) if start < count else None
        return whole

    def _run_soft(
        self,
        block: Block,
        start: int,
        stop: int,
        results: list[LateResult],
        measured: Flags,
        whole: Steps,
        forecast: Floats,
    ) -> int:
        """Take rows of which only the first has late results and only the last has measurements."""
        sensor, step = self._sensor, int(block.steps[start])
        changes: list[Change] = []
        for result in results:
            changes += sensor.take_result(result.step, result.output, result.value)
        if not sensor.catch_up() or changes:
            stop = start + 1
        elif not (self._hidden.waiting or sensor.sampled):
            # Whether a row is plain must not depend on where the block ends, so stop before any that may be.
            stop = max(start + 1, stop - int(measured[stop - 1])) if any(sensor.lags) else start + 1
        predicted = sensor.predict(block.inputs[start:stop], step, whole.status[start:stop])
        if predicted is not None:
            forecast[:, start:stop] = predicted
        if block.learn is not None:
            sensor.withhold(~block.learn[start:stop])
        last = stop - 1
        wanted = block.snapshots[start:last].nonzero()[0].tolist()
        if wanted and self.calibrated:
            equation = self.equation()
            whole.equations.extend((start + row, equation) for row in wanted)
        if measured[last]:
            changes += sensor.take(step + last - start, block.outputs[last])
        if changes:
            whole.changes.extend(net_changes(changes, step + last - start))
        if block.snapshots[last] and self.calibrated:
            whole.equations.append((last, self.equation()))
        return stop


def _stretch_ends(steps: Ints, measured: Flags, due: Mapping[int, object]) -> list[int]:
    """Where a stretch of rows that can be predicted together must end."""
    if len(steps) == 1:
        return [1]
    after = np.flatnonzero(measured[:-1] | (np.diff(steps) > 1)) + 1
    return sorted({*after.tolist(), *due, len(steps)})


def _delays_in_order(outputs: tuple[str, ...], delays: Mapping[str, int]) -> list[int]:
    for name, rows in delays.items():
        if name not in outputs:
            raise ValueError(
                f"delays names {name!r}, which is not an output; choose from {', '.join(outputs)}"
            )
        if isinstance(rows, bool) or not isinstance(rows, Integral) or not 0 <= int(rows) <= LONGEST_DELAY:
            raise ValueError(
                f"the delay of {name} is {rows!r} rows; give a whole number from 0 to {LONGEST_DELAY:,}, "
                "with a longer period if need be"
            )
    return [int(delays.get(name, 0)) for name in outputs]


@lru_cache(maxsize=64)
def _dictionary_from(definition: str) -> Dictionary:
    """Thousands of units share one dictionary, and should not each parse and hold their own."""
    return Dictionary(**orjson.loads(definition))
