"""The engine's upper layer: channel values on a time grid in; predictions, equations and changes out."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Literal, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike

from brsl_engine.learner import Learner
from brsl_engine.numerics.compiling import Ints
from brsl_engine.numerics.few_rows import filled
from brsl_engine.results import Change, Equation, Prediction, Steps
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.absences.partial_fit import PartialFit, dictionary_from
from brsl_engine.soft_sensing.absences.succession import Succession
from brsl_engine.soft_sensing.absences.undefined import NOT_YET
from brsl_engine.soft_sensing.block import Block, checked_block, unpredicted
from brsl_engine.soft_sensing.confining import confine, limits_of, note_signed_angles
from brsl_engine.soft_sensing.edits.carrying import Carrier
from brsl_engine.soft_sensing.edits.past import Readings
from brsl_engine.soft_sensing.lag_buffer import NEVER
from brsl_engine.soft_sensing.late_results import LateResult
from brsl_engine.soft_sensing.model_format import MODEL
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.soft_sensing.peeking import peek
from brsl_engine.soft_sensing.runner import Runner
from brsl_engine.soft_sensing.soft_sensor import SoftSensor
from brsl_engine.terms.dictionary import Dictionary, as_rows

LAYOUT_BYTES = 4096  # more than the header's counters and the arrays' names and shapes take
LONGEST_DELAY = 1_000_000

MissingInputs = Literal["skip", "estimate"]


class Model:
    """Predicts each row's outputs from its inputs and earlier rows, and then learns from it.

    Any split of the rows into blocks, and any save and restore, gives the same bits.

    Args:
        delays: for an output from an analyser or a lab, how many rows later its value becomes known.
        ranges: an output's (lowest, highest), which its predictions and intervals never leave.
        missing_inputs: "skip" a row that lacks an input, or "estimate" the input and go on. The second
            also starts without whatever is absent at first, and takes it up when it comes.

    `ranges` and `missing_inputs` may be set again at any time.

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
        *,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        missing_inputs: MissingInputs = "skip",
    ) -> None:
        self._start(dictionary, delays or {}, ranges or {})
        settings = settings or Settings()
        first = PartialFit(dictionary, frozenset(), settings, self._delays)
        self._fits = Succession(dictionary, settings, self._delays, first)
        self.missing_inputs = missing_inputs

    def _start(
        self, dictionary: Dictionary, delays: Mapping[str, int], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self.dictionary = dictionary
        self._delays = _delays_in_order(dictionary.outputs, delays)
        self.ranges = ranges
        self._has_angles = bool(dictionary.angles.keys() & dictionary.outputs)
        self._signed_from: Ints = np.full(len(self._delays), NOT_YET)
        self._last_step: int | None = None

    @property
    def settings(self) -> Settings:
        return self._fits.settings

    @property
    def delays(self) -> dict[str, int]:
        return {name: rows for name, rows in zip(self.dictionary.outputs, self._delays, strict=True) if rows}

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return dict(self._ranges)

    @ranges.setter
    def ranges(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        self._limits = limits_of(self.dictionary, ranges)
        self._ranges = {name: (float(lowest), float(highest)) for name, (lowest, highest) in ranges.items()}

    @property
    def missing_inputs(self) -> MissingInputs:
        return "estimate" if self._fits.estimating else "skip"

    @missing_inputs.setter
    def missing_inputs(self, choice: MissingInputs) -> None:
        if choice not in ("skip", "estimate"):
            raise ValueError(f"missing_inputs is {choice!r}; choose 'skip' or 'estimate'")
        self._fits.estimating = choice == "estimate"

    @property
    def left_out(self) -> tuple[str, ...]:
        """The inputs, outputs and terms that the model started without, and has not yet taken up."""
        return tuple(sorted(self._fits.current.left_out))

    def undefined_terms(self) -> tuple[str, ...]:
        """The terms that have never been finite, though their channels were known."""
        return self._fits.undefined.names()

    @property
    def undefined_spans(self) -> dict[str, tuple[int, int]]:
        """For each term of which that was ever so: the first such step, and the one after the last."""
        return self._fits.undefined.spans()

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
        sizes = self._sensor.learner.support_sizes
        if self._sensor.sampled and self.calibrated:
            sizes = tuple(len(output.terms) for output in self.equation().outputs)
        by_output = dict(zip(self._fits.current.outputs, sizes, strict=True))
        return tuple(by_output.get(output, 0) for output in range(len(self._delays)))

    @property
    def max_state_bytes(self) -> int:
        """An upper bound on `len(to_bytes())`, which takes every output to be rare and measured alone."""
        return self._state_bytes(range(len(self._delays)))

    @property
    def usual_state_bytes(self) -> int:
        """The same bound, while the outputs that have no delay are measured on every row."""
        return self._state_bytes([output for output, delay in enumerate(self._delays) if delay])

    def _state_bytes(self, rare: Collection[int]) -> int:
        fits, dictionary = self._fits, self.dictionary
        whole = fits.current
        if whole.left_out:
            whole = PartialFit(dictionary, frozenset(), self.settings, self._delays)
            whole.estimate_inputs(fits.estimating)
        own = 2 * len(self._definition) + 64 * len(dictionary.inputs) + 256 * len(dictionary.outputs)
        each = LAYOUT_BYTES + own + whole.most_bytes(rare)
        return fits.undefined.most_bytes() + each * (2 if fits.looking else 1)  # a successor may be needed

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
            inputs: [rows, inputs]. NaN where there is no value; see `missing_inputs`.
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
        if results:
            block = block._replace(results=self._checked_results(results, len(block.steps)))
        if not len(block.steps):
            return unpredicted(0, len(self._delays))
        self._last_step = block.steps.item(-1)
        if self._has_angles:
            note_signed_angles(self._limits, self._signed_from, block)
        self._confine(taken := self._fits.run(block), block)
        return taken

    def _begin_row(self, row: OneRow) -> bool:
        """False, and nothing has changed, if the row needs `run`."""
        if not self._fits.begin_row(row):
            return False
        self._last_step = row.step
        if self._ranges:
            mean, _, lower, upper = row.planes
            confine(self._limits, self._signed_from, row.steps, mean, lower, upper)
        return True

    def _finish_row(self, step: int) -> list[Change]:
        return self._runner.finish_row(step)

    def predict(self, inputs: ArrayLike, steps: ArrayLike | None = None) -> Prediction:
        """What `run` would predict for these next rows if none of their outputs were measured.

        Changes nothing. It is a forecast, whose interval widens row by row.
        """
        rows = as_rows(inputs, self.dictionary.inputs, "inputs")
        unmeasured = filled((len(rows), len(self._delays)), np.nan)
        timeless = not (self.dictionary.max_lag or any(self._delays))  # its rows may be of any time
        block = checked_block(self.dictionary, rows, unmeasured, None, None, None, self._last_step)
        if steps is not None:
            with suppress(*[ValueError] * timeless):
                block = checked_block(self.dictionary, rows, unmeasured, steps, None, None, self._last_step)
        if not len(rows):
            trial = unpredicted(0, len(self._delays))
        elif not self.calibrated or self._fits.successor or self._runner.hidden.any_due(block.steps.item(-1)):
            trial = self.from_bytes(self.to_bytes()).run(rows, unmeasured, block.steps)
        elif len(rows) == 1 and (plain := peek(self._fits.current, rows, block.steps.item(0))):
            self._confine(plain, block)
            return plain
        else:  # nothing will be learned, so the learner need not be copied
            self._confine(trial := self._fits.current.fork().run(block), block)
        return Prediction(trial.mean, trial.sd, trial.lower, trial.upper)

    def equation(self) -> Equation:
        """The sparse equations as they stand. An output that is `left_out` has none."""
        return self._sensor.equation()

    def retune(self, settings: Settings) -> bool:
        """Take new settings and keep what was learned. If that cannot be done, change nothing and say so."""
        if self.left_out:  # refuse now what the whole dictionary would refuse later
            Learner(self.dictionary.names, self.dictionary.outputs, settings)
        return self._fits.retune(settings)

    def _take_over(self, old: "Model", recent: Readings, changed: Collection[str] = ()) -> bool:
        """Go on where a model of another dictionary stopped. False, and still new, if none of it applies."""
        carrier = Carrier(old._fits, self.dictionary, recent, changed)
        fits = carrier.carry(self.settings, self._delays, self._fits.estimating, old._last_step)
        if fits:
            self._fits, self._last_step = fits, old._last_step
            signed = dict(zip(old.dictionary.outputs, old._signed_from.tolist(), strict=True))
            self._signed_from[:] = [signed.get(name, NOT_YET) for name in self.dictionary.outputs]
        return fits is not None

    def forget_history(self) -> None:
        """Drop the earlier rows and keep what was learned from them, as to start another unit."""
        self._fits.forget_history()
        self._signed_from[self._signed_from != NOT_YET] = NEVER
        self._last_step = None

    def to_bytes(self) -> bytes:
        """Everything needed to go on, in a versioned form."""
        header, arrays = self._fits.saved()
        header |= {
            "dictionary": self._definition,
            "delays": self.delays,
            "last_step": self._last_step,
            "ranges": {name: list(map(repr, ends)) for name, ends in self._ranges.items()},  # JSON has no inf
            "signed_from": self._signed_from.tolist() if self._has_angles else None,
        }
        return MODEL.write(header, arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        header, arrays = MODEL.read(data)
        model = cls.__new__(cls)
        ranges = {name: (float(ends[0]), float(ends[1])) for name, ends in header["ranges"].items()}
        model._start(dictionary_from(header["dictionary"]), header["delays"], ranges)
        model._fits = Succession.restored(model.dictionary, model._delays, header, arrays)
        model._last_step = header["last_step"]
        if header["signed_from"]:
            model._signed_from[:] = header["signed_from"]
        return model

    @property
    def _runner(self) -> Runner:
        return self._fits.current.runner

    @property
    def _sensor(self) -> SoftSensor:
        return self._fits.current.runner.sensor

    @cached_property
    def _definition(self) -> str:
        return orjson.dumps(self.dictionary._definition).decode()

    def _checked_results(self, results: Sequence[LateResult], rows: int) -> list[LateResult]:
        checked = []
        for result in results:
            row, step, output, value = result
            if not (0 <= row < rows and output in range(len(self._delays)) and self._delays[int(output)]):
                raise ValueError(
                    f"{result} does not fit; give a row of this block, and the position of an output "
                    "that has a delay"
                )
            if math.isfinite(value):
                checked.append(LateResult(int(row), int(step), int(output), value))
        return sorted(checked, key=lambda result: result.row)

    def _confine(self, steps: Steps | Prediction, block: Block) -> None:
        if self._ranges or self._has_angles:
            confine(self._limits, self._signed_from, block.steps, steps.mean, steps.lower, steps.upper)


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
