"""`method = "default"`: Algorithm 1 proposes terms, reviews confirm them, and filters track them.

The compiled loop does the work of every row, and comes back here when an output is due for review.
"""

import math
from functools import cache

import numpy as np

from brsl_engine.changes.constants import AMPLE_ROWS, FIRST_STEPS, USUAL_DRIFT_LEVEL
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.jumps import Jumps
from brsl_engine.changes.proposals import propose
from brsl_engine.changes.review import Finding, Verdict
from brsl_engine.changes.selection import Columns, select
from brsl_engine.changes.verdicts import Case, confirm, settle
from brsl_engine.default.cases import group_of, latest_slots, lay_out, stamp_of
from brsl_engine.default.default_state import DefaultState, new_state, shared_spaces
from brsl_engine.learning.calibration import mean_and_sd, usual_sd, without_glitches
from brsl_engine.learning.method import Method, TermBlock
from brsl_engine.learning.published import CHANGE_EVENT, INITIAL_EVENT
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.tracking.constants import BEHIND, CUSUM_LIMIT, LOST, STRIDE
from brsl_engine.tracking.restarts import admit, restart
from brsl_engine.tracking.row_loop import Tracker, fill_pool, rehearse, relearn, run_rows


class DefaultMethod(Method):
    state: DefaultState

    def __init__(self, shape: Shape, rules: Rules) -> None:
        super().__init__(shape, rules)
        self.state = new_state(shape, self.rules)
        self._space, self._proposal_space = shared_spaces(shape, self.rules)

    def start(self, rows: Floats, stamps: Ints) -> None:
        state, outputs, space = self.state, range(self.shape.outputs), self._space
        rows = without_glitches(rows, self.shape.terms)
        state.scaling.centre[:], state.scaling.scale[:] = mean_and_sd(rows)
        state.operating.usual[:] = usual_sd(rows) / state.scaling.scale
        self._through(lambda at: fill_pool(self._tracker, self.rules, space, rows, stamps, at), len(rows))
        state.reviews.steady_since[:] = state.reviews.calibrated_at[:] = state.pool.counts
        state.handover.due[:] = state.pool.counts + STRIDE
        state.reviews.wanted[:] = state.reviews.always
        self._merge_supports()
        for output in outputs[:1] if self.rules.shared else outputs:
            self._propose(output, FIRST_STEPS)
        for output in outputs:
            self._choose_first_support(output)
        for output in outputs:
            noise, spread = state.mixture.variance[output], state.operating.spread
            restart(
                state.sparse,
                state.sparse,
                output,
                state.published.support[output].nonzero()[0],
                spread,
                noise,
            )
            restart(state.dense, state.sparse, output, state.posterior.terms[output], spread, noise)
            admit(state.dense, output, state.published.support[output], spread)
        rehearse(self._tracker, space, rows)
        state.mixture.cusum[:] = 0.0
        _compile_reviews()

    def advance(self, block: TermBlock, start: int) -> int:
        stop = self._with_room(lambda at: run_rows(self._tracker, self.rules, self._space, *block, at), start)
        if True in (called := self.state.handover.called.tolist()):
            self.state.handover.called[:] = False
            for output, wanted in enumerate(called):
                if wanted:
                    self._review(output)
            relearn(self._tracker, self._space, block.rows[:0])  # publishes what the reviews have changed
        return stop

    @property
    def _tracker(self) -> Tracker:
        return Tracker._make(self.state[: len(Tracker._fields)])

    def _propose(self, output: int, steps: int) -> None:
        state = self.state
        parts = state.pool, state.handover.robust_weight, state.operating, state.posterior, state.horseshoe
        for _ in range(steps):
            propose(*parts, state.published.support, output, self.rules, self._proposal_space)

    def _merge_supports(self) -> None:
        wanted = self.state.reviews.wanted
        self.state.published.support[:] = wanted.any(0) if self.rules.shared else wanted

    def _want(self, output: int, case: Case, members: list[int]) -> None:
        wanted = self.state.reviews.wanted[output]
        wanted[:] = False
        wanted[case.terms[members[1:]]] = True
        self._merge_supports()

    def _choose_first_support(self, output: int) -> None:
        """Start from Algorithm 1's support, and improve on it."""
        state, limit = self.state, self.rules.support_limit
        support, wanted = state.published.support[output], state.reviews.wanted[output]
        active = state.horseshoe.active[group_of(state, self.rules, output).start]
        wanted |= active & support
        wanted[(active & ~support).nonzero()[0][: limit - support.sum()]] = True
        case = lay_out(state, self.rules, output)
        model = case.model
        model.reweigh(
            model.fit(case.members, USUAL_DRIFT_LEVEL).residuals()
        )  # the first weights had none to go on
        chosen = select(model, case.known, case.members, USUAL_DRIFT_LEVEL, 0.0, 0.0, moves=2 * limit)
        self._want(output, case, chosen.members)
        state.reviews.drift_level[output] = chosen.drift_level
        state.handover.robust_weight[output, latest_slots(state, output, model.rows)] = model.weight
        spread = self._full_spread()[self.shape.terms + output]
        state.mixture.variance[output] = state.mixture.long_run_variance[output] = model.noise * spread**2

    def _review(self, output: int) -> None:
        _compile_reviews()
        state, reviews, window = self.state, self.state.reviews, self.rules.window
        count, settled = int(state.pool.counts[output]), state.published.settled[output]
        self._propose(output, 2 if state.mixture.cusum[output] > CUSUM_LIMIT or not settled else 1)
        case = lay_out(state, self.rules, output)
        if settled:
            verdict, wait = confirm(reviews, output, case, window)
        else:
            verdict, wait = settle(reviews, output, count, case, window)
        reviews.drift_level[output] = verdict.drift_level
        state.handover.due[output], state.mixture.cusum[output] = count + wait, 0.0
        if verdict.finding in (Finding.SHIFTED, Finding.CHANGED) and verdict.onset:
            reviews.since[output] = count - case.model.rows + verdict.onset
        if verdict.finding is Finding.CHANGED:
            self._change_support(output, case, verdict)
        elif (
            case.model.rows >= AMPLE_ROWS and state.sparse.recent_square[output].min() > BEHIND * case.latest
        ):
            self._refit(output, case.model.rows)  # they still carry an upset that these rows are past
        group = group_of(state, self.rules, output)
        if not settled and reviews.ready[group].all():
            for member in range(group.start, group.stop):
                steady = state.pool.counts[member] - reviews.steady_since[member]
                self._raise(member, INITIAL_EVENT, stamp_of(state, member, steady + 1))
            state.published.settled[group] = True
        dense, spread = state.dense, state.operating.spread
        if (
            verdict.finding is Finding.QUIET
            and dense.recent_square[output, 0] > LOST * state.sparse.recent_square[output].max()
        ):
            restart(
                dense,
                state.sparse,
                output,
                dense.terms[output].copy(),
                spread,
                state.mixture.variance[output],
            )
        if self.shape.candidates < self.shape.terms:
            admit(
                dense, output, state.horseshoe.active[group.start] | state.published.support[output], spread
            )

    def _change_support(self, output: int, case: Case, verdict: Verdict) -> None:
        state, published = self.state, self.state.published
        before, age = published.support.copy(), case.model.rows - verdict.onset
        for column, coefficient, sd in verdict.leaving:
            state.reviews.former[output, case.terms[column]] = case.units[column] * np.array(
                [coefficient, sd]
            )
        self._want(output, case, list(verdict.members))
        for member, moved in enumerate((before != published.support).any(1)):
            if moved or member == output:
                self._refit(member, age)
            if moved and published.settled[member]:
                self._raise(member, CHANGE_EVENT, stamp_of(state, output, age))
            if moved and member != output:
                state.handover.due[member] = 0  # it shares the support, and may have changed too

    def _raise(self, output: int, kind: int, onset: int) -> None:
        published, former = self.state.published, self.state.reviews.former[output]
        gone, new = ~published.support[output], published.support[output] & ~published.announced[output]
        published.coefficient[output, gone], published.sd[output, gone] = former[gone].T
        former[new, 0], former[new, 1] = published.coefficient[output, new], published.sd[output, new]
        published.spread[:] = self._full_spread() * self.state.scaling.scale
        if published.event[output] != INITIAL_EVENT:
            published.event[output], published.onset[output] = kind, onset

    def _refit(self, output: int, rows: int) -> None:
        """Start the sparse filters on the output's support, and run them over its latest rows."""
        state, terms = self.state, self.shape.terms
        support = state.published.support[output].nonzero()[0]
        restart(
            state.sparse,
            state.sparse,
            output,
            support,
            state.operating.spread,
            state.mixture.variance[output],
        )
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
    model.locate(fit)
    Jumps(model, Columns(zeros > 0, zeros > 0, zeros, zeros, zeros, zeros, zeros, 0), [fit], 2).explain()
