"""What the engine hands back: predictions, equations and changes of support."""

from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

OK, CALIBRATING, MISSING_INPUT, OFF = 0, 1, 2, 3
STATUS_NAMES = {OK: "ok", CALIBRATING: "calibrating", MISSING_INPUT: "missing-input", OFF: "off"}

ChangeKind = Literal["initial", "change"]
INITIAL: ChangeKind = "initial"
CHANGE: ChangeKind = "change"
CHANGE_KINDS: tuple[ChangeKind, ...] = (INITIAL, CHANGE)


class Coefficient(NamedTuple):
    """The coefficient of one raw term, in the output's own units, with its standard deviation."""

    term: str
    coefficient: float
    sd: float


class CurveCoefficient(Coefficient):
    """Of a `curve` term, whose value is `y` at each `x`. It is straight between them, and beyond the ends."""

    x: tuple[float, ...] = ()
    y: tuple[float, ...] = ()

    def through(self, x: tuple[float, ...], y: tuple[float, ...]) -> Self:
        self.x, self.y = x, y
        return self

    def _replace(self, **changes: Any) -> Self:
        return super()._replace(**changes).through(self.x, self.y)


class OutputEquation(NamedTuple):
    """One output as `intercept + sum(coefficient * term)`.

    >>> print(OutputEquation("pressure", 16.1, 0.03, (Coefficient("fuel", 0.52, 0.01),)))
    pressure = 16.1 + 0.52*fuel
    """

    output: str
    intercept: float
    noise_sd: float
    terms: tuple[Coefficient, ...]

    def __str__(self) -> str:
        return self.written(digits=4)

    def written(self, digits: int) -> str:
        parts = [
            f" {'-' if coefficient < 0 else '+'} {abs(coefficient):.{digits}g}*{_as_factor(term)}"
            for term, coefficient, _ in self.terms
        ]
        return f"{self.output} = {self.intercept:.{digits}g}{''.join(parts)}"


class Equation(NamedTuple):
    """Every output's equation, after `rows` rows have been learned."""

    outputs: tuple[OutputEquation, ...]
    rows: int

    def __str__(self) -> str:
        return "\n".join(map(str, self.outputs))


class Change(NamedTuple):
    """A change in one output's terms, confirmed at row `stamp` and thought to date from row `onset`.

    A removed term carries the coefficient that it had before the change. `size` is the largest
    `|coefficient| * sd(term) / sd(output)` among the changed terms.
    """

    stamp: int
    onset: int
    output: str
    kind: ChangeKind
    added: tuple[Coefficient, ...]
    removed: tuple[Coefficient, ...]
    support: tuple[str, ...]
    size: float

    @property
    def refined(self) -> bool:
        """Whether the terms moved only because more is now known of an unchanged plant."""
        return isinstance(self, Refinement) and self.kind == INITIAL


class Refinement(Change):
    """Its kind is "initial", so that whoever waits for a change of the plant passes over it."""

    __slots__ = ()


class Prediction(NamedTuple):
    """Arrays of shape [rows, outputs]; `lower` and `upper` bound the 95% interval.

    A row is NaN while the model calibrates or a term is missing, and finite otherwise.
    """

    mean: NDArray[np.float64]
    sd: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


class Steps(NamedTuple):
    """A block of rows, each predicted before it was learned.

    `status` is OK, CALIBRATING or MISSING_INPUT for each row. `equations` pairs a row's index
    in the block with the equation after that row.
    """

    status: NDArray[np.int8]
    mean: NDArray[np.float64]
    sd: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    changes: list[Change]
    equations: list[tuple[int, Equation]]


@lru_cache(maxsize=4096)
def _as_factor(term: str) -> str:
    """Bracket a term that is a sum, so that `2*(a-b)` does not print as `2*a-b`."""
    if "+" not in term and "-" not in term:
        return term
    depth = 0
    for character in term:
        depth += (character in "([") - (character in ")]")
        if depth == 0 and character in "+-":
            return f"({term})"
    return term
