"""The engine's lower layer: term values in; predictions, equations and changes of support out."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brsl_engine.algorithm1.constants import INFORMATION_FLOOR
from brsl_engine.algorithm1.paper_method import PaperMethod
from brsl_engine.default import curves
from brsl_engine.default.default_method import DefaultMethod
from brsl_engine.learning.calibration import Calibration, held_back
from brsl_engine.learning.method import Method, TermBlock
from brsl_engine.learning.published import CHANGE_EVENT, INITIAL_EVENT, NO_EVENT, REFINED_EVENT, Published
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.memory.knots import curves_among
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.results import (
    CHANGE,
    INITIAL,
    Change,
    Coefficient,
    Equation,
    OutputEquation,
    Prediction,
    Refinement,
    Steps,
)
from brsl_engine.settings import Settings
from brsl_engine.stored.formats import LEARNER
from brsl_engine.stored.learner_arrays import most_bytes, restore_state, state_arrays

LAYOUT_BYTES = 8192  # more than the arrays' names and shapes take in the header


class Learner:
    """Keeps one sparse equation for each output up to date, a row at a time.

    Any split of the rows into blocks, and any save and restore, gives the same bits.

    >>> random = np.random.default_rng(0)
    >>> terms = random.normal(size=(400, 3))
    >>> pressure = 16 + 0.5 * terms[:, :1] + random.normal(0, 0.01, (400, 1))
    >>> learner = Learner(["fuel", "air", "water"], ["pressure"], Settings(calibration=100))
    >>> steps = learner.run(terms, pressure)
    >>> [(term, round(value, 2)) for term, value, _ in learner.equation().outputs[0].terms]
    [('fuel', 0.5)]
    """

    def __init__(
        self, terms: Sequence[str], outputs: Sequence[str], settings: Settings | None = None
    ) -> None:
        self.terms, self.outputs = _distinct("term", terms), _distinct("output", outputs)
        self.settings = settings or Settings()
        self._twins = curves_among(self.terms)
        self._check(self.settings)
        self._shape, self._rules = _shape_and_rules(len(terms), len(outputs), self.settings)
        self._calibration = Calibration(len(terms), len(outputs), int(self.settings.calibration))
        self._method: Method | None = None
        self._coming: Method | None = None  # being prepared; it can always be made again from the rows
        self._seen = 0

    @property
    def calibrated(self) -> bool:
        return self._method is not None

    @property
    def rows(self) -> int:
        """Rows learned so far, the calibration's included."""
        return int(self._published.rows[0]) if self.calibrated else len(self._calibration.rows)

    @property
    def support_sizes(self) -> tuple[int, ...]:
        """How many terms each output's equation has."""
        return tuple(self._published.support.sum(1).tolist()) if self.calibrated else (0,) * len(self.outputs)

    @property
    def max_state_bytes(self) -> int:
        """An upper bound on `len(to_bytes())`."""
        return self._state_bytes(len(self.outputs))

    def _state_bytes(self, schedules: int) -> int:
        """The most, if the outputs are measured on that many different sets of rows."""
        terms, outputs, _ = self._shape
        calibrating = 8 * self._calibration.wanted * schedules * (terms + outputs + 1)
        header = len(LEARNER.write(self._header(), {})) + LAYOUT_BYTES
        return header + max(calibrating, most_bytes(self._state, schedules))

    def predict(self, terms: ArrayLike) -> Prediction:
        """What `run` would predict for each of these rows if it came next. Changes nothing."""
        block = TermBlock.of(self._join(terms, None), len(self.outputs))
        if self._method and len(block.rows):
            self._method.advance(block, 0)
        forecast = block.forecast
        return Prediction(forecast[0], forecast[1], forecast[2], forecast[3])

    def weights(self) -> Floats:
        """[outputs, terms + 1]: `weights @ [terms, 1]` is the predicted mean, glitches aside.

        With `curve` terms, add `bends`.
        """
        predictor = self._published.predictor
        return curves.straight_weights(self._state) if self._twins else predictor.copy()

    def bends(self) -> tuple[Ints, Floats, Floats]:
        """Columns, knots and slopes: curves add `slopes @ max(terms[columns] - knots, 0)` to the mean."""
        if self._twins:
            return curves.bends(self._state)
        return np.zeros(0, np.int64), np.zeros(0), np.zeros((len(self.outputs), 0))

    def run(
        self,
        terms: ArrayLike,
        outputs: ArrayLike,
        stamps: ArrayLike | None = None,
        snapshots: ArrayLike | None = None,
    ) -> Steps:
        """Predict each row, then learn it.

        Args:
            terms: [rows, terms]. A row with a value that is not finite is neither predicted nor learned.
            outputs: [rows, outputs]. An output that is NaN is predicted and not learned.
            stamps: a whole number to label each row in a `Change`; by default the count of rows before it.
            snapshots: the rows after which the equation is wanted.
        """
        rows = self._join(terms, np.asarray(outputs))
        count = len(rows)
        if stamps is None:
            stamps = np.arange(self._seen, self._seen + count)
        labels = _per_row("stamps", stamps, np.int64, count)
        pauses = None if snapshots is None else _per_row("snapshots", snapshots, np.bool_, count)
        block = TermBlock.of(rows, len(self.outputs), labels, pauses)
        self._seen += count
        changes: list[Change] = []
        equations: list[tuple[int, Equation]] = []
        index = 0
        while index < count:
            if self._method is None:
                index = self._calibrate(block)
            else:
                index = self._method.advance(block, index)
                if any(self._method.state.published.event.tolist()):
                    changes += self._read_events(int(labels[index - 1]))
            if pauses is not None and pauses[index - 1] and self.calibrated:
                equations.append((index - 1, self.equation()))
        forecast = block.forecast
        return Steps(block.status, forecast[0], forecast[1], forecast[2], forecast[3], changes, equations)

    @property
    def _can_begin_row(self) -> bool:
        return type(self._method) is DefaultMethod

    def _begin_row(self, block: TermBlock) -> bool:
        """Whether it has called for a review."""
        method = cast(DefaultMethod, self._method)
        method.begin_row(block)
        self._seen += 1
        return method.has_called_reviews

    def _finish_row(self, stamp: int) -> list[Change]:
        cast(DefaultMethod, self._method).hold_reviews()
        return self._read_events(stamp)

    def equation(self) -> Equation:
        """The sparse equations as they stand."""
        published, names = self._published, self.terms
        found: list[list[Coefficient]] = [[] for _ in self.outputs]
        places = published.support.ravel().nonzero()[0]
        values, sds = published.coefficient.take(places).tolist(), published.sd.take(places).tolist()
        for place, value, sd in zip(places.tolist(), values, sds, strict=True):
            output, term = divmod(place, len(names))
            found[output].append(
                self._coefficient(output, term)
                if term in self._twins
                else Coefficient(names[term], value, sd)
            )
        parts = map(
            OutputEquation,
            self.outputs,
            (curves.intercepts(self._state) if self._twins else published.intercept).tolist(),
            published.noise_sd.tolist(),
            map(tuple, found),
        )
        return Equation(tuple(parts), int(published.rows[0]))

    def retune(self, settings: Settings) -> bool:
        """Take new settings and keep what was learned, if that is sound; otherwise change nothing.

        Anything may change while calibrating. Later, only what leaves the state's shape as it is.
        """
        self._check(settings)
        shape, rules = _shape_and_rules(len(self.terms), len(self.outputs), settings)
        if self._method:
            old = self.settings
            free = {
                "calibration": old.calibration,
                "max_candidates": old.max_candidates,
                "max_support": old.max_support,
            }
            # The paper's running sums already hold the old discount.
            forgetting = old.forgetting if old.method == "default" else settings.forgetting
            same = replace(settings, forgetting=forgetting, **free) == old  # type: ignore[arg-type]
            if not same or shape != self._shape or rules.support_limit != self._rules.support_limit:
                return False
            self._method.rules = self._method.rules._replace(forgetting=rules.forgetting)
        self.settings, self._shape, self._rules = settings, shape, rules
        self._calibration.wanted, self._coming = int(settings.calibration), None
        self._calibration.trim()
        return True

    def to_bytes(self) -> bytes:
        """Everything needed to go on, in a versioned form."""
        waiting = {"rows": self._calibration.rows, "stamps": self._calibration.stamps}
        return LEARNER.write(self._header(), state_arrays(self._state) if self._method else waiting)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        header, arrays = LEARNER.read(data)
        learner = cls(header["terms"], header["outputs"])
        learner._twins = dict(header["curves"])
        learner.retune(Settings(**header["settings"]))
        learner._seen = header["seen"]
        if header["calibrated"]:
            learner._method = learner._new_method()
            learner._method.state = restore_state(learner._method.state, arrays, header.get("blank", ()))
        else:
            learner._calibration.rows, learner._calibration.stamps = arrays["rows"], arrays["stamps"]
        return learner

    @property
    def _published(self) -> Published:
        if self._method is None:
            raise ValueError(
                f"there is no equation yet: each output needs {self._calibration.wanted} complete rows "
                "to calibrate on; run more rows, or lower calibration"
            )
        published: Published = self._state.published
        return published

    @property
    def _state(self) -> Any:
        method = self._method or self._new_method()
        method.publish()
        return method.state

    def _check(self, settings: Settings) -> None:
        _check_physics(self.terms, self.outputs, settings)
        if self._twins and settings.method == "paper":
            raise ValueError(
                f'method "paper" cannot learn {self.terms[min(self._twins)]}; '
                'remove the curve terms, or use method "default"'
            )

    def _header(self) -> dict[str, object]:
        return {
            "terms": self.terms,
            "outputs": self.outputs,
            "settings": asdict(self.settings),
            "curves": list(self._twins.items()),
            "seen": self._seen,
            "calibrated": self.calibrated,
        }

    def _join(self, terms: ArrayLike, outputs: ArrayLike | None) -> Floats:
        """One fresh array of terms then outputs; any other layout would be compiled for again."""
        values, width = np.asarray(terms), len(self.terms)
        if values.ndim != 2 or values.shape[1] != width:
            raise ValueError(f"terms has shape {values.shape}; give [rows, {width}], a column for each term")
        rows = np.empty((len(values), width + len(self.outputs)))
        if outputs is not None and np.shape(outputs) != (len(rows), len(self.outputs)):
            raise ValueError(
                f"outputs has shape {np.shape(outputs)}; give [{len(rows)}, {len(self.outputs)}], "
                "a row for each row of terms and a column for each output"
            )
        rows[:, :width] = values
        rows[:, width:] = np.nan if outputs is None else outputs
        return rows

    def _new_method(self) -> Method:
        if self.settings.method == "paper":
            return PaperMethod(self._shape, self._rules)
        method = DefaultMethod(self._shape, self._rules, self._twins, _driving(self.terms, self.outputs))
        for output, terms in self.settings.always.items():
            for term in terms:
                method.state.reviews.always[self.outputs.index(output), self.terms.index(term)] = True
        for output, signs in self.settings.signs.items():
            for term, sign in signs.items():
                method.state.handover.signs[self.outputs.index(output), self.terms.index(term)] = sign
        return method

    def _calibrate(self, block: TermBlock) -> int:
        calibration = self._calibration
        taken = calibration.take(block.rows, block.stamps, block.status)
        if len(calibration.rows) >= calibration.wanted - held_back(calibration.wanted):
            method = self._coming = self._coming or self._new_method()
            if calibration.done:
                method.start(calibration.rows, calibration.stamps)
                self._method, self._coming = method, None
                self._calibration = Calibration(len(self.terms), len(self.outputs), calibration.wanted)
            else:
                method.prepare(calibration.rows, calibration.stamps, calibration.wanted)
        return taken

    def _read_events(self, stamp: int) -> list[Change]:
        published, changes = self._published, []
        for output in published.event.nonzero()[0].tolist():
            now, before = published.support[output], published.announced[output]
            if (
                published.event[output] != INITIAL_EVENT and (now == before).all()
            ):  # two reviews on one row cancelled
                published.event[output] = NO_EVENT
                continue
            sizes = np.abs(published.coefficient[output]) * published.spread[: len(self.terms)]
            changes.append(
                (Refinement if published.event[output] == REFINED_EVENT else Change)(
                    stamp=stamp,
                    onset=int(published.onset[output]),
                    output=self.outputs[output],
                    kind=CHANGE if published.event[output] == CHANGE_EVENT else INITIAL,
                    added=self._coefficients(output, now & ~before),
                    removed=self._coefficients(output, before & ~now),
                    support=tuple(self.terms[term] for term in np.flatnonzero(now)),
                    size=float(
                        sizes[now != before].max(initial=0) / published.spread[len(self.terms) + output]
                    ),
                )
            )
            published.announced[output], published.event[output] = now, NO_EVENT
        return changes

    def _coefficients(self, output: int, wanted: Flags) -> tuple[Coefficient, ...]:
        return tuple(self._coefficient(output, term) for term in np.flatnonzero(wanted).tolist())

    def _coefficient(self, output: int, term: int) -> Coefficient:
        if term in self._twins:
            return curves.curve_coefficient(self._state, output, term, self.terms[term])
        published = self._published
        value, sd = published.coefficient[output, term], published.sd[output, term]
        return Coefficient(self.terms[term], float(value), float(sd))


@lru_cache(maxsize=64)
def _driving(terms: tuple[str, ...], outputs: tuple[str, ...]) -> Flags:
    """Which terms read no output's past."""
    lag = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, outputs))})\[-")
    return np.array([not lag.search(term) for term in terms])


def _shape_and_rules(terms: int, outputs: int, settings: Settings) -> tuple[Shape, Rules]:
    return Shape(terms, outputs, min(int(settings.candidate_limit), terms)), Rules(
        window=int(settings.window),
        forgetting=float(settings.forgetting),
        support_limit=min(int(settings.support_limit), terms),
        shared=settings.support == "shared",
        full_noise=settings.noise == "full",
        information_floor=INFORMATION_FLOOR,
    )


def _distinct(kind: str, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str) or not len(names):
        raise ValueError(f"the {kind}s are {names!r}; give a list of at least one name")
    if len(set(names)) < len(names):
        repeated = next(name for place, name in enumerate(names) if name in names[:place])
        raise ValueError(f"the {kind} {repeated!r} is named twice; name each once")
    return tuple(names)


def _check_physics(terms: tuple[str, ...], outputs: tuple[str, ...], settings: Settings) -> None:
    for key, wishes in (("always", settings.always), ("signs", settings.signs)):
        for output, named in wishes.items():
            if output not in outputs:
                raise ValueError(
                    f"{key} names {output!r}, which is not an output; choose from {', '.join(outputs)}"
                )
            for term in named:
                if term not in terms:
                    raise ValueError(
                        f"{key} names {term!r} for {output!r}, which is not a term; add it to the terms"
                    )


def _per_row(name: str, values: ArrayLike, dtype: type, count: int) -> NDArray[Any]:
    array: NDArray[Any] = np.array(values, dtype)
    if array.shape != (count,):
        raise ValueError(f"{name} has shape {array.shape}; give one value for each of the {count} rows")
    return array
