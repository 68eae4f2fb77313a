"""A model's `running` key: comparisons such as `fuel > 5`, joined by `and` and `or`."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from topics.plant_tables import suggestion

OPERATORS: dict[str, Callable[[Any, float], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
COMPARISON = re.compile(
    rf"\s*([A-Za-z_]\w*)\s*({'|'.join(OPERATORS)})\s*([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)\s*"
)
EXAMPLE = 'write a channel, one of > >= < <= == !=, and a number, as in "fuel > 5 and speed >= 100"'


class Comparison(NamedTuple):
    column: int
    operator: str
    number: float


class RunningRule:
    """`channels` names the columns of the rows; one that `running` may not read is None."""

    def __init__(self, text: str, channels: Sequence[str | None]) -> None:
        self._alternatives = [
            [_parse(part, channels) for part in re.split(r"\band\b", alternative)]
            for alternative in re.split(r"\bor\b", text)
        ]

    def evaluate(self, values: NDArray[np.float64], before: bool) -> NDArray[np.bool_]:
        """Where missing values leave it open, the unit is as it was: a dead sensor is no shutdown."""
        if len(values) == 1:
            return np.array([self._holds_on(values[0].tolist(), before)])
        surely, possibly = np.zeros((2, len(values)), np.bool_)
        for comparisons in self._alternatives:
            all_true, none_false = np.ones((2, len(values)), np.bool_)
            for column, sign, number in comparisons:
                holds, unknown = OPERATORS[sign](values[:, column], number), np.isnan(values[:, column])
                all_true &= holds & ~unknown
                none_false &= holds | unknown
            surely |= all_true
            possibly |= none_false
        decided = np.maximum.accumulate(np.where(surely == possibly, np.arange(len(values)), -1))
        return np.where(decided >= 0, surely[decided], before)

    def _holds_on(self, row: list[float], before: bool) -> bool:
        """The same without NumPy, which would cost a live unit more than its model does."""
        return any(
            all(
                before if math.isnan(row[at]) else OPERATORS[sign](row[at], number)
                for at, sign, number in each
            )
            for each in self._alternatives
        )


def _parse(text: str, channels: Sequence[str | None]) -> Comparison:
    match = COMPARISON.fullmatch(text)
    try:
        number = float(match[3]) if match else math.nan
    except ValueError:
        number = math.nan
    if not (match and math.isfinite(number)):
        raise ValueError(f"running cannot use {text.strip()[:100]!r}; {EXAMPLE}")
    if match[1] not in channels:
        advice = suggestion(match[1], [name for name in channels if name])
        raise ValueError(
            f"running reads {match[1]}, which must be an input, or an output with no delay; {advice}"
        )
    return Comparison(channels.index(match[1]), match[2], number)
