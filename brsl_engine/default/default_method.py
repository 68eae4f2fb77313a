"""`method = "default"`: Algorithm 1 proposes terms, reviews confirm them, and filters track them.

A long memory predicts beside the filters, and tells a change of the plant from a refinement.

The compiled loop does the work of every row, and comes back here when an output is due for review.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from brsl_engine.changes.attribution import attribute
from brsl_engine.changes.constants import AMPLE_ROWS, FIRST_STEPS, MOST_WINDOWS, USUAL_DRIFT_LEVEL
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.jumps import Jumps
from brsl_engine.changes.proposals import Proposer, propose
from brsl_engine.changes.review import Finding, Verdict
from brsl_engine.changes.selection import Columns, select
from brsl_engine.changes.term_records import start_again
from brsl_engine.changes.verdicts import WAITS, Case, confirm, settle
from brsl_engine.default.case_loops import straighten
from brsl_engine.default.cases import group_of, latest_slots, lay_out, stamp_of
from brsl_engine.default.default_state import DefaultState, new_state, shared_spaces
from brsl_engine.default.instalments import Instalments
from brsl_engine.default.remembering import (
    catch_up,
    is_better,
    latest_rows,
    memory_of,
    record_old_rows,
    with_best_curves,
    without_idlest,
)
from brsl_engine.learning.calibration import BULK, held_back, mean_and_sd, usual_sd, without_glitches
from brsl_engine.learning.method import Method, TermBlock
from brsl_engine.learning.published import CHANGE_EVENT, INITIAL_EVENT, NO_EVENT, REFINED_EVENT
from brsl_engine.learning.row_pool import FARTHEST, GLITCH
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.memory.constants import FEWEST_TO_PRUNE, MOST_UNUSUAL, OUT_OF_DATE
from brsl_engine.memory.long_memory import LongMemory, quantiles
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.numerics.pinning import pin
from brsl_engine.tracking.constants import BEHIND, CUSUM_LIMIT, LARGEST_LOSS, STRIDE, UNPROVEN_LOSS
from brsl_engine.tracking.restarts import restart
from brsl_engine.tracking.row_loop import Tracker, fill_pool, rehearse, relearn, run_rows


class DefaultMethod(Method):
    state: DefaultState

    def __init__(self, shape: Shape, rules: Rules, twins: dict[int, int], driving: Flags) -> None:
        """`twins` has each curve's plain term, or -1. `driving` marks the terms that read no output."""
        super().__init__(shape, rules)
        self._twins, self._driving = twins, driving
        self._twin_terms = np.array(list(twins.values()), np.int64)
        self.state = new_state(shape, self.rules, np.array(list(twins), np.int64))
        self._space, self._proposal_space = shared_spaces(shape, self.rules)
        self._pinned: tuple[Any, Any, Any] = (
            None,
            None,
            None,
        )  # a state, and its parts as the kernels take them
        self._first_fit: Instalments | None = None
        self._first_rows = np.zeros((0, shape.terms + shape.outputs))  # that it has seen, less their glitches

    def prepare(self, rows: Floats, stamps: Ints, wanted: int) -> None:
        if len(rows) < wanted and (self._first_fit or not np.isnan(rows).any()):
            self._first_fit = self._first_fit or self._plan(wanted - held_back(wanted), wanted)
            self._first_fit.work(rows, stamps, self._take_first_rows)

    def start(self, rows: Floats, stamps: Ints) -> None:
        first = len(rows) - held_back(int(np.isfinite(rows[:, self.shape.terms :]).sum(0).min()))
        if self._first_fit and not self._first_fit.still_hold(rows, stamps, first):
            self._start_again()
        (self._first_fit or self._plan(first, len(rows))).work(rows, stamps, self._take_first_rows)
        state, self._first_fit, self._first_rows = self.state, None, self._first_rows[:0].copy()
        state.reviews.steady_since[:] = state.reviews.calibrated_at[:] = state.pool.counts
        state.handover.due[:], state.mixture.cusum[:] = state.pool.counts + STRIDE, 0.0
        _compile_reviews()

    def advance(self, block: TermBlock, start: int) -> int:
        while (stop := run_rows(self._tracker, self.rules, self._space, *block, start)) == start:
            self._grow_pool()
        if True in (called := self.state.handover.called.tolist()):
            self.state.handover.called[:] = False
            for output, wanted in enumerate(called):
                if wanted:
                    self._review(output)
            relearn(self._tracker, self._space, block.rows[:0])  # publishes what the reviews have changed
        return stop

    @property
    def _tracker(self) -> Tracker:
        if self._pinned[0] is not self.state:
            self._pin()
        return self._pinned[1]

    def _pin(self) -> None:
        state = self.state
        parts = state.pool, state.handover.robust_weight, state.operating, state.posterior, state.horseshoe
        tracker = Tracker._make(state[: len(Tracker._fields)])
        self._pinned = state, pin(tracker), pin(Proposer(*parts, state.published.support))

    def _propose(self, output: int, steps: int) -> None:
        if self._pinned[0] is not self.state:
            self._pin()
        propose(self._pinned[2], output, steps, self.rules, self._proposal_space)

    def _plan(self, first: int, last: int) -> Instalments:
        """The terms are chosen as late as can be, as they need the rows most."""
        outputs = range(self.shape.outputs)
        tasks: list[Callable[[], None]] = [
            *(
                partial(self._propose, output, FIRST_STEPS)
                for output in outputs[: 1 if self.rules.shared else None]
            ),
            *(partial(self._start_memory, output) for output in outputs),
            *(partial(self._choose_first_support, output) for output in outputs),
            *(partial(self._choose_first_curves, output) for output in outputs if self._twins),
            self._rehearse,
        ]
        return Instalments(tasks, first, last)

    def _start_again(self) -> None:
        old, self._first_fit, self._first_rows = self.state, None, self._first_rows[:0]
        self.state = new_state(self.shape, self.rules, old.recall.curves)
        self.state.reviews.always[:], self.state.handover.signs[:] = old.reviews.always, old.handover.signs

    def _take_first_rows(self, rows: Floats, stamps: Ints) -> None:
        """The first lot fixes the scales."""
        state, (centre, scale) = self.state, self.state.scaling
        if len(self._first_rows):
            rows = np.where(np.abs(rows - centre) > BULK * GLITCH * scale, np.nan, rows)
        else:
            rows = without_glitches(rows, self.shape.terms)
            centre[:], scale[:] = mean_and_sd(rows)
            state.operating.usual[:] = usual_sd(rows) / scale
            state.reviews.wanted[:] = state.reviews.always
            self._merge_supports()
        rows, stamps = np.ascontiguousarray(rows), np.array(stamps, np.int64)
        self._first_rows = np.concatenate((self._first_rows, rows))
        self._through(
            lambda at: fill_pool(self._tracker, self.rules, self._space, rows, stamps, at), len(rows)
        )

    def _choose_first_curves(self, output: int) -> None:
        memory = memory_of(self.state, output)
        for _ in self._twins:
            if (wanted := self._with_best_curves(memory)) is None:
                break
            self._want(output, wanted)

    def _rehearse(self) -> None:
        state, rows = self.state, np.ascontiguousarray(self._first_rows)
        for output in range(self.shape.outputs):
            memory_of(state, output).reshape(state.published.support[output])
            self._restart(output)
        rehearse(self._tracker, self._space, rows)
        loss = state.mixture.loss
        loss[:, len(state.sparse.memories) :] += UNPROVEN_LOSS
        np.minimum(loss - loss.min(1, keepdims=True), LARGEST_LOSS, out=loss)
        relearn(self._tracker, self._space, rows[:0])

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

    def _start_memory(self, output: int) -> None:
        state, terms, rows = self.state, self.shape.terms, self._first_rows
        rows = rows[np.isfinite(rows[:, :terms]).all(1) & np.isfinite(rows[:, terms + output])]
        rows = ((rows - state.scaling.centre) / state.scaling.scale).clip(-FARTHEST, FARTHEST)
        rows[np.isnan(rows)] = 0.0
        memory = memory_of(state, output)
        self._admit(memory, state.published.support[output])
        memory.start(np.ascontiguousarray(rows), np.ones(len(rows)))
        memory.reshape(state.published.support[output])
        state.remembered.taken[output] = state.pool.counts[output]
        state.regimes.shown[output] = quantiles(rows[:, terms + output], 0.01, 0.99)

    def _admit(self, memory: LongMemory, terms: Flags) -> None:
        """Have the long memory follow these terms, and those that Algorithm 1 holds active."""
        if len(memory.terms) + len(self._twins) < self.shape.terms:
            active = self.state.horseshoe.active[group_of(self.state, self.rules, memory.output).start]
            memory.admit(terms | active, self.state.operating.level)

    def _with_best_curves(self, memory: LongMemory) -> Flags | None:
        room = self.rules.support_limit - np.count_nonzero(self.state.published.support[memory.output])
        return with_best_curves(self.state, memory, self._twins, room)

    def _choose_first_support(self, output: int) -> None:
        """Start from Algorithm 1's support, and improve on it."""
        state, limit = self.state, self.rules.support_limit
        support, wanted = state.published.support[output], state.reviews.wanted[output]
        active = state.horseshoe.active[group_of(state, self.rules, output).start].copy()
        straighten(active, wanted, state.recall.curves, self._twin_terms)
        active[state.recall.curves] = False
        wanted |= active & support
        wanted[(active & ~support).nonzero()[0][: limit - support.sum()]] = True
        case = lay_out(state, self.rules, output, self._twin_terms)
        model = case.model
        model.reweigh(
            model.fit(case.members, USUAL_DRIFT_LEVEL).residuals()
        )  # the first weights had none to go on
        chosen = select(model, case.known, case.members, USUAL_DRIFT_LEVEL, 0.0, 0.0, moves=2 * limit)
        self._want(output, self._terms_in(case, chosen.members))
        state.reviews.drift_level[output] = chosen.drift_level
        state.handover.robust_weight[output, latest_slots(state, output, model.rows)] = model.weight
        spread = self._full_spread()[self.shape.terms + output]
        state.mixture.variance[output] = state.mixture.long_run_variance[output] = model.noise * spread**2
        state.regimes.variance[output] = state.mixture.variance[output]

    def _review(self, output: int) -> None:
        _compile_reviews()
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


@cache
def _compile_reviews() -> None:
    """Some loops are first needed when the plant changes, which is no time to stop and compile."""
    model, zeros = DriftModel(np.ones((4, 1)), np.arange(4.0), np.ones(4)), np.zeros(1)
    fit = model.fit([0], USUAL_DRIFT_LEVEL)
    model.locate(fit), model.twins_of([0], 1.0), model.has_slow_column()
    Jumps(model, Columns(zeros > 0, zeros > 0, zeros, zeros, zeros, zeros, zeros, 0), [fit], 2).explain()
