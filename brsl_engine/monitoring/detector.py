"""What a detector is: rows of a plant in, changes of its standing conditions out."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

ConditionKind = Literal["deviation", "stuck", "silent"]
DEVIATION: ConditionKind = "deviation"
STUCK: ConditionKind = "stuck"
SILENT: ConditionKind = "silent"
CONDITION_KINDS: tuple[ConditionKind, ...] = (DEVIATION, STUCK, SILENT)

ConditionState = Literal["raised", "updated", "cleared"]
RAISED: ConditionState = "raised"
UPDATED: ConditionState = "updated"
CLEARED: ConditionState = "cleared"
CONDITION_STATES: tuple[ConditionState, ...] = (RAISED, UPDATED, CLEARED)


class MovedTerm(NamedTuple):
    """A coefficient in the baseline, and now."""

    term: str
    baseline: float
    now: float


class Condition(NamedTuple):
    """News of one `kind` of condition on one `channel`, at row `stamp`. It dates from row `onset`.

    It is raised once, may be updated, and stands until it is cleared. `amount` is in the channel's units.
    """

    stamp: int
    onset: int
    kind: ConditionKind
    state: ConditionState
    channel: str
    amount: float | None = None
    terms: tuple[MovedTerm, ...] = ()


@runtime_checkable
class Detector(Protocol):
    def update(self, steps: NDArray[np.int64], values: NDArray[np.float64]) -> Sequence[Condition]:
        """Take the next rows, as [rows, channels] with NaN for gaps, and return their news in order.

        The news must not depend on how the rows are split into calls.
        """
