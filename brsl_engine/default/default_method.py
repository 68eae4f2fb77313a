"""`method = "default"`: Algorithm 1 proposes terms, reviews confirm them, and filters track them.

A long memory predicts beside the filters, and tells a change of the plant from a refinement.

The compiled loop does the work of every row, and comes back here when an output is due for review.
"""

import numpy as np

from brsl_engine.changes.attribution import attribute
from brsl_engine.changes.constants import AMPLE_ROWS, MOST_WINDOWS
from brsl_engine.changes.review import Finding, Verdict
from brsl_engine.changes.term_records import start_again
from brsl_engine.changes.verdicts import WAITS, Case, confirm, settle
from brsl_engine.default.cases import group_of, lay_out, stamp_of
from brsl_engine.default.first_fit import FirstFit, compile_reviews
from brsl_engine.default.remembering import (
    catch_up,
    is_better,
    latest_rows,
    memory_of,
    record_old_rows,
    without_idlest,
)
from brsl_engine.learning.method import TermBlock
from brsl_engine.learning.published import CHANGE_EVENT, INITIAL_EVENT, NO_EVENT, REFINED_EVENT
from brsl_engine.memory.constants import FEWEST_TO_PRUNE, MOST_UNUSUAL, OUT_OF_DATE
from brsl_engine.memory.long_memory import LongMemory
from brsl_engine.numerics.compiling import Flags
from brsl_engine.numerics.few_rows import has_code
from brsl_engine.tracking.constants import BEHIND, CUSUM_LIMIT
from brsl_engine.tracking.row_loop import relearn, run_rows

NO_ROWS = np.empty((0, 0))


class DefaultMethod(FirstFit):
    _is_unpublished = False

    def advance(self, block: TermBlock, start: int) -> int:
        self.publish()
        stop = self._take_rows(block, start, publishing=True)
        self.hold_reviews()
        return stop

    def begin_row(self, block: TermBlock) -> None:
        """Publishing takes nearly as long as learning the row, and most rows' equations are never read."""
        self._take_rows(block, 0, publishing=False)
        self._is_unpublished = True

    def publish(self) -> None:
        if self._is_unpublished:
            self._is_unpublished = False
            relearn(self._tracker, self._space, NO_ROWS)

    def _take_rows(self, block: TermBlock, start: int, *, publishing: bool) -> int:
        while (stop := run_rows(self._tracker, self.rules, self._space, *block, start, publishing)) == start:
            self._grow_pool()
        return stop

    @property
    def has_called_reviews(self) -> bool:
        return has_code(self.state.handover.called, True)

    def hold_reviews(self) -> None:
        if self.has_called_reviews:
            self.publish()
            called = self.state.handover.called.tolist()
            self.state.handover.called[:] = False
            for output, wanted in enumerate(called):
                if wanted:
                    self._review(output)
            relearn(self._tracker, self._space, NO_ROWS)  # publishes what the reviews have changed

    def _review(self, output: int) -> None:
        compile_reviews()
        state, reviews, window = self.state, self.state.reviews, self.rules.window
        count, settled = int(state.pool.counts[output]), state.published.settled[output]
        if state.mixture.cusum[output] > CUSUM_LIMIT or not settled:
            self._propose(output, 2)
        elif not self.rules.shared or output == state.pool.counts.argmax():  # a step serves the whole group
            self._propose(output, 1)
        memory = memory_of(state, output)
        self._admit(memory, state.published.support[output])
        untidy = catch_up(state, memory)
        case = lay_out(state, self.rules, output, self._twin_terms)
        if settled:
            verdict, wait = confirm(reviews, output, case, window)
        else:
            verdict, wait = settle(reviews, output, count, case, window)
        kind = self._arbitrate(memory, case, verdict) if verdict.finding is Finding.CHANGED else NO_EVENT
        if verdict.finding is Finding.CHANGED and not kind:
            verdict, wait = verdict._replace(finding=Finding.PENDING), WAITS[Finding.QUIET] // 2
        record_old_rows(state, output, case, verdict, wait, self._driving)
        reviews.drift_level[output] = verdict.drift_level
        state.handover.due[output], state.mixture.cusum[output] = count + wait, 0.0
        if verdict.finding in (Finding.SHIFTED, Finding.CHANGED) and verdict.onset:
            reviews.since[output] = count - case.model.rows + verdict.onset
        if kind:
            for column, coefficient, sd in verdict.leaving:
                reviews.former[output, case.terms[column]] = case.units[column] * np.array([coefficient, sd])
            age = case.model.rows - verdict.onset
            self._change_support(memory, self._terms_in(case, verdict.members), age, kind)
        elif untidy and (wanted := self._tidied(memory, verdict)) is not None:
            reviews.steady_since[output] = count
            reviews.ready[output] &= count - reviews.calibrated_at[output] >= MOST_WINDOWS * window
            self._change_support(memory, wanted, case.model.rows, REFINED_EVENT)
        elif (
            case.model.rows >= AMPLE_ROWS
            and min(state.sparse.recent_square[output].tolist()) > BEHIND * case.latest
        ):
            self._refit(output, case.model.rows)  # they still carry an upset that these rows are past
        group = group_of(state, self.rules, output)
        if not settled and reviews.ready[group].all():
            for member in range(group.start, group.stop):
                steady = state.pool.counts[member] - reviews.steady_since[member]
                self._raise(member, INITIAL_EVENT, stamp_of(state, member, steady + 1))
            state.published.settled[group] = True

    def _arbitrate(self, memory: LongMemory, case: Case, verdict: Verdict) -> int:
        """What kind of event a review's new terms are; none, if the long memory does better without."""
        state, output = self.state, memory.output
        if not state.published.settled[output]:
            return REFINED_EVENT
        errors = memory.errors(latest_rows(state, output, case.model.rows)[0])
        wanted = self._terms_in(case, verdict.members)
        departure, changed = attribute(state.records, output, case, verdict, errors, self._driving)
        self._admit(memory, wanted | state.published.support[output])
        state.records.proposals[output] += 1
        if changed:
            record_old_rows(state, output, case, verdict, 0, self._driving)
            for term, (coefficient, variance) in changed.items():
                start_again(state.records, output, term, coefficient, variance)
            rows, weight = latest_rows(state, output, case.model.rows - verdict.onset)
            memory.fade(rows)
            memory.take_in(rows, weight)
            state.remembered.taken[output] = state.pool.counts[output]
            return CHANGE_EVENT
        stale = departure > OUT_OF_DATE ** min(state.records.proposals[output], MOST_UNUSUAL)
        better = stale or is_better(memory, state.reviews.wanted[output], wanted)
        return REFINED_EVENT if better else NO_EVENT

    def _tidied(self, memory: LongMemory, verdict: Verdict) -> Flags | None:
        """The long memory's own suggestion: a curve more or less, or an idle term less."""
        wanted = self._with_best_curves(memory)
        if wanted is None and verdict.finding is not Finding.PENDING and memory.rows > FEWEST_TO_PRUNE:
            return without_idlest(self.state, memory)
        return wanted

    def _change_support(self, memory: LongMemory, wanted: Flags, age: int, kind: int) -> None:
        state, published, output = self.state, self.state.published, memory.output
        before = published.support.copy()
        self._want(output, wanted)
        for member, moved in enumerate((before != published.support).any(1)):
            if moved or member == output:
                (memory if member == output else memory_of(state, member)).reshape(published.support[member])
                self._refit(member, age)
            if moved and published.settled[member]:
                self._raise(member, kind, stamp_of(state, output, age))
            if moved and member != output:
                state.handover.due[member] = 0  # it shares the support, and may have changed too

    def _raise(self, output: int, kind: int, onset: int) -> None:
        published, former = self.state.published, self.state.reviews.former[output]
        gone, new = ~published.support[output], published.support[output] & ~published.announced[output]
        published.coefficient[output, gone], published.sd[output, gone] = former[gone].T
        former[new, 0], former[new, 1] = published.coefficient[output, new], published.sd[output, new]
        published.spread[:] = self._full_spread() * self.state.scaling.scale
        if published.event[output] != INITIAL_EVENT and not (
            published.event[output] and kind == REFINED_EVENT
        ):
            published.event[output], published.onset[output] = kind, onset
