"""The default method's first model, fitted on the calibration rows."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from brsl_engine.changes.constants import FIRST_STEPS, USUAL_DRIFT_LEVEL
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.jumps import Jumps
from brsl_engine.changes.selection import Columns, select
from brsl_engine.default.case_loops import straighten
from brsl_engine.default.cases import group_of, latest_slots, lay_out
from brsl_engine.default.common_steps import CommonSteps
from brsl_engine.default.default_state import new_state
from brsl_engine.default.instalments import Instalments
from brsl_engine.default.remembering import (
    memory_of,
)
from brsl_engine.learning.calibration import BULK, held_back, mean_and_sd, usual_sd, without_glitches
from brsl_engine.learning.row_pool import FARTHEST, GLITCH
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.memory.long_memory import quantiles
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.tracking.constants import LARGEST_LOSS, STRIDE, UNPROVEN_LOSS
from brsl_engine.tracking.row_loop import fill_pool, rehearse, relearn


class FirstFit(CommonSteps):
    def __init__(self, shape: Shape, rules: Rules, twins: dict[int, int], driving: Flags) -> None:
        super().__init__(shape, rules, twins, driving)
        self._instalments: Instalments | None = None
        self._first_rows = np.zeros((0, shape.terms + shape.outputs))  # that it has seen, less their glitches

    def prepare(self, rows: Floats, stamps: Ints, wanted: int) -> None:
        if len(rows) < wanted and (self._instalments or not np.isnan(rows).any()):
            self._instalments = self._instalments or self._plan(wanted - held_back(wanted), wanted)
            self._instalments.work(rows, stamps, self._take_first_rows)

    def start(self, rows: Floats, stamps: Ints) -> None:
        first = len(rows) - held_back(int(np.isfinite(rows[:, self.shape.terms :]).sum(0).min()))
        if self._instalments and not self._instalments.still_hold(rows, stamps, first):
            self._start_again()
        (self._instalments or self._plan(first, len(rows))).work(rows, stamps, self._take_first_rows)
        state, self._instalments, self._first_rows = self.state, None, self._first_rows[:0].copy()
        state.reviews.steady_since[:] = state.reviews.calibrated_at[:] = state.pool.counts
        state.handover.due[:], state.mixture.cusum[:] = state.pool.counts + STRIDE, 0.0
        compile_reviews()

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
        old, self._instalments, self._first_rows = self.state, None, self._first_rows[:0]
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


@cache
def compile_reviews() -> None:
    """Some loops are first needed when the plant changes, which is no time to stop and compile."""
    model, zeros = DriftModel(np.ones((4, 1)), np.arange(4.0), np.ones(4)), np.zeros(1)
    fit = model.fit([0], USUAL_DRIFT_LEVEL)
    model.locate(fit), model.twins_of([0], 1.0), model.has_slow_column()
    Jumps(model, Columns(zeros > 0, zeros > 0, zeros, zeros, zeros, zeros, zeros, 0), [fit], 2).explain()
