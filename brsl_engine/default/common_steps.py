"""The default method's state, and the steps that its first fit and its reviews both take."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from brsl_engine.changes.proposals import Proposer, propose
from brsl_engine.changes.verdicts import Case
from brsl_engine.default.cases import group_of, latest_slots
from brsl_engine.default.default_state import DefaultState, new_state, shared_spaces
from brsl_engine.default.remembering import (
    with_best_curves,
)
from brsl_engine.learning.method import Method
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.memory.long_memory import LongMemory
from brsl_engine.numerics.compiling import Flags, Floats
from brsl_engine.numerics.pinning import pin
from brsl_engine.tracking.restarts import restart
from brsl_engine.tracking.row_loop import Tracker, relearn


class CommonSteps(Method):
    state: DefaultState

    def __init__(self, shape: Shape, rules: Rules, twins: dict[int, int], driving: Flags) -> None:
        """`twins` has each curve's plain term, or -1. `driving` marks the terms that read no output."""
        super().__init__(shape, rules)
        self._twins, self._driving = twins, driving
        self._twin_terms = np.array(list(twins.values()), np.int64)
        self.state = new_state(shape, self.rules, np.array(list(twins), np.int64))
        self._space, self._proposal_space = shared_spaces(shape, self.rules)
        self._pinned: tuple[Any, ...] = (
            None,
            None,
            None,
        )  # a state, and its parts as the kernels take them

    @property
    def _tracker(self) -> Tracker:
        if self._pinned[0] is not self.state:
            self._pin()
        tracker: Tracker = self._pinned[1]
        return tracker

    def _pin(self) -> None:
        state = self.state
        parts = state.pool, state.handover.robust_weight, state.operating, state.posterior, state.horseshoe
        tracker = Tracker._make(state[: len(Tracker._fields)])
        self._pinned = state, pin(tracker), pin(Proposer(*parts, state.published.support))

    def _propose(self, output: int, steps: int) -> None:
        if self._pinned[0] is not self.state:
            self._pin()
        propose(self._pinned[2], output, steps, self.rules, self._proposal_space)

    def _merge_supports(self) -> None:
        wanted = self.state.reviews.wanted
        self.state.published.support[:] = wanted.any(0) if self.rules.shared else wanted

    def _want(self, output: int, wanted: Flags) -> None:
        state, curves = self.state, self.state.recall.curves
        moved = curves[(state.reviews.wanted[output] != wanted)[curves]]
        state.records.sums[output, :, moved] = 0.0  # the record of a line is not that of a curve
        state.reviews.wanted[output] = wanted
        self._merge_supports()

    def _terms_in(self, case: Case, members: Sequence[int]) -> Flags:
        terms = np.zeros(self.shape.terms, np.bool_)
        terms[case.terms[list(members[1:])]] = True
        return terms

    def _admit(self, memory: LongMemory, terms: Flags) -> None:
        """Have the long memory follow these terms, and those that Algorithm 1 holds active."""
        if len(memory.terms) + len(self._twins) < self.shape.terms:
            active = self.state.horseshoe.active[group_of(self.state, self.rules, memory.output).start]
            memory.admit(terms | active, self.state.operating.level)

    def _with_best_curves(self, memory: LongMemory) -> Flags | None:
        room = self.rules.support_limit - int(np.count_nonzero(self.state.published.support[memory.output]))
        return with_best_curves(self.state, memory, self._twins, room)

    def _restart(self, output: int) -> None:
        state = self.state
        support = state.published.support[output].nonzero()[0]
        restart(state.sparse, output, support, state.operating.spread, state.mixture.variance[output])

    def _refit(self, output: int, rows: int) -> None:
        """Start the filters on the output's support, and run them over its latest rows."""
        state, terms = self.state, self.shape.terms
        self._restart(output)
        slots = latest_slots(state, output, rows)
        places = state.pool.rings[output, slots[state.handover.robust_weight[output, slots] > 0.1]]
        past = state.pool.values[places] * state.scaling.scale + state.scaling.centre
        past[:, terms : terms + output] = past[:, terms + output + 1 :] = math.nan
        losses = state.mixture.loss[output, : len(state.sparse.memories)]
        np.minimum(losses, 5.0, out=losses)  # what they lost on the old terms is no guide
        relearn(self._tracker, self._space, past)

    def _full_spread(self) -> Floats:
        return np.maximum(self.state.operating.usual, self.state.operating.spread)
