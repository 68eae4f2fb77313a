"""A learner for outputs of which some are angles.

An angle jumps by a turn where it wraps, and no equation can follow that. Its distance from the right
reference does not jump, so that is what is learned: `nacelle = mast + f(terms)`, up to whole turns.
The reference is chosen once, on the calibration rows: none, an angle that the terms read, or the
sum or difference of two.
"""

from collections.abc import Collection, Mapping
from copy import copy
from itertools import combinations, product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brsl_engine.learner import Learner
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.results import (
    CALIBRATING,
    INITIAL,
    MISSING_INPUT,
    Change,
    Coefficient,
    Equation,
    Prediction,
    Steps,
)
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.block import joined, unpredicted
from brsl_engine.soft_sensing.constants import CLEARLY_CLOSER, MOST_PAIRED
from brsl_engine.terms.angles import nearest_turn
from brsl_engine.terms.dictionary import Dictionary


class AngleLearner:
    """Stands where a `Learner` would. The one inside it sees zeros in place of the references."""

    def __init__(self, dictionary: Dictionary, learner: Learner) -> None:
        self._learner, self._names, self._outputs = learner, dictionary.names, dictionary.outputs
        self._turns = np.array([dictionary.angles.get(name, 0.0) for name in dictionary.outputs])
        self._columns = [self._names.index(name) for name in dictionary._references]
        self._column_turns = [dictionary.angles[read.channel] for read in dictionary._references.values()]
        self._signs = np.zeros((len(self._turns), len(self._columns)))
        self._centres = np.full(len(self._turns), np.nan)  # of each output less its reference, once chosen
        self._held: Floats = np.zeros((0, len(self._names) + len(self._turns)))
        self._held_stamps: Ints = np.zeros(0, np.int64)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ |= self.__dict__ | {"_learner": copy(self._learner)}
        return twin

    @property
    def settings(self) -> Settings:
        return self._learner.settings

    @property
    def calibrated(self) -> bool:
        return self._learner.calibrated

    @property
    def rows(self) -> int:
        return self._learner.rows + len(self._held)

    @property
    def support_sizes(self) -> tuple[int, ...]:
        if not self.calibrated:
            return self._learner.support_sizes
        return tuple(len(output.terms) for output in self.equation().outputs)

    def _state_bytes(self, schedules: int) -> int:
        # Rows are held here only while the learner holds none.
        return self._learner._state_bytes(schedules) + self._signs.nbytes + self._centres.nbytes + 512

    def retune(self, settings: Settings) -> bool:
        return self._learner.retune(settings)

    def weights(self) -> Floats:
        weights = np.array(self._learner.weights())
        weights[:, self._columns] = self._signs
        return weights

    def bends(self) -> tuple[Ints, Floats, Floats]:
        return self._learner.bends()

    def predict(self, terms: Floats) -> Prediction:
        prediction = self._learner.predict(self._shown(terms))
        self._add_references(prediction, terms)
        return prediction

    def run(self, terms: Floats, outputs: Floats, stamps: ArrayLike, snapshots: Flags | None = None) -> Steps:
        labels = np.asarray(stamps, np.int64)
        wanted = np.zeros(len(terms), np.bool_) if snapshots is None else snapshots
        if np.isnan(self._centres[0]):
            first = self._hold(terms, outputs, labels, wanted)
            rest = slice(len(first.status), None)
            if not len(terms[rest]):
                return first
            return joined([first, self.run(terms[rest], outputs[rest], labels[rest], wanted[rest])])
        with np.errstate(invalid="ignore"):
            distances = nearest_turn(outputs - self._references(terms), self._centres, self._turns)
        steps = self._learner.run(self._shown(terms), distances, labels, wanted)
        self._add_references(steps, terms)
        steps.changes[:] = map(self._whole_change, steps.changes)
        steps.equations[:] = [(row, self._whole(equation)) for row, equation in steps.equations]
        return steps

    def equation(self) -> Equation:
        return self._whole(self._learner.equation())

    def to_bytes(self) -> bytes:
        """The learner inside; `saved` gives the rest."""
        return self._learner.to_bytes()

    def saved(self) -> dict[str, NDArray[Any]]:
        return {
            "angles.signs": self._signs,
            "angles.centres": self._centres,
            "angles.rows": self._held,
            "angles.stamps": self._held_stamps,
        }

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._signs, self._centres, self._held, self._held_stamps = (arrays[name] for name in self.saved())

    def _hold(self, terms: Floats, outputs: Floats, stamps: Ints, snapshots: Flags) -> Steps:
        """Keep each output's latest rows until every angle has enough; then choose, and teach them all."""
        width, wanted, angles = len(self._names), self.settings.calibration, self._turns > 0
        complete = np.asarray(np.isfinite(terms).all(1))
        measured = np.isfinite(outputs) & complete[:, None]
        enough = (measured.cumsum(0) + np.isfinite(self._held[:, width:]).sum(0) >= wanted)[:, angles].all(1)
        taken = int(enough.argmax()) + 1 if enough.any() else len(terms)
        new = np.hstack([terms, np.where(measured, outputs, np.nan)])[:taken]
        rows, labels = np.vstack([self._held, new]), np.concatenate([self._held_stamps, stamps[:taken]])
        known = np.isfinite(rows[:, width:])
        recent = (known & (known[::-1].cumsum(0)[::-1] <= wanted)).any(1)
        self._held, self._held_stamps = rows, labels = rows[recent], labels[recent]

        steps = unpredicted(taken, len(self._turns))
        steps.status[:] = np.where(complete[:taken], CALIBRATING, MISSING_INPUT)
        if enough.any():
            self._held, self._held_stamps, self._centres[:] = rows[:0].copy(), labels[:0].copy(), 0.0
            for output in np.flatnonzero(angles).tolist():
                self._choose_reference(output, rows[np.isfinite(rows[:, width + output])])
            steps.changes.extend(self.run(rows[:, :width], rows[:, width:], labels).changes)
            if snapshots[taken - 1] and self.calibrated:
                steps.equations.append((taken - 1, self.equation()))
        return steps

    def _choose_reference(self, output: int, rows: Floats) -> None:
        turn = self._turns[output]
        candidates = [place for place, each in enumerate(self._column_turns) if each == turn]
        directions = np.exp(2j * np.pi / turn * rows[:, [*self._columns, len(self._names) + output]])

        def mean_direction(choice: Collection[tuple[int, int]]) -> complex:
            left = directions[:, -1]
            for place, sign in choice:
                left = left * directions[:, place] ** -sign
            return complex(left.mean())

        best: Collection[tuple[int, int]] = ()
        for size, places in (1, candidates), (2, candidates[:MOST_PAIRED]):
            choices = [
                list(zip(chosen, signs, strict=True))
                for chosen in combinations(places, size)
                for signs in product((1, -1), repeat=size)
            ]
            closest = max(choices, key=lambda choice: abs(mean_direction(choice)), default=best)
            scatter, so_far = (1 - abs(mean_direction(choice)) for choice in (closest, best))
            if scatter + 1e-12 < so_far * (CLEARLY_CLOSER if size > 1 else 1):
                best = closest
        for place, sign in best:
            self._signs[output, place] = sign
        self._centres[output] = np.angle(mean_direction(best)) * turn / (2 * np.pi)

    def _shown(self, terms: Floats) -> Floats:
        shown = terms.copy()
        shown[:, self._columns] = np.where(np.isfinite(terms[:, self._columns]), 0.0, np.nan)
        return shown

    def _references(self, terms: Floats) -> Floats:
        references = np.zeros((len(terms), len(self._turns)))
        for output, place in zip(*self._signs.nonzero(), strict=True):
            references[:, output] += self._signs[output, place] * terms[:, self._columns[place]]
        return references

    def _add_references(self, forecast: Prediction | Steps, terms: Floats) -> None:
        references = self._references(terms)
        for plane in forecast.mean, forecast.lower, forecast.upper:
            plane += references

    def _reference_terms(self, output: str) -> tuple[Coefficient, ...]:
        signs = zip(self._columns, self._signs[self._outputs.index(output)].tolist(), strict=True)
        return tuple(Coefficient(self._names[column], sign, 0.0) for column, sign in signs if sign)

    def _whole(self, equation: Equation) -> Equation:
        parts = (
            part._replace(terms=self._reference_terms(part.output) + part.terms) for part in equation.outputs
        )
        return equation._replace(outputs=tuple(parts))

    def _whole_change(self, change: Change) -> Change:
        references = self._reference_terms(change.output)
        first = change.kind == INITIAL and not change.refined
        return change._replace(
            added=(references if first else ()) + change.added,
            support=(*(term.term for term in references), *change.support),
        )


AnyLearner = Learner | AngleLearner


def for_outputs(dictionary: Dictionary, learner: Learner) -> AnyLearner:
    return AngleLearner(dictionary, learner) if dictionary.angles.keys() & dictionary.outputs else learner


def new_learner(dictionary: Dictionary, settings: Settings) -> AnyLearner:
    return for_outputs(dictionary, Learner(dictionary.names, dictionary.outputs, settings))
