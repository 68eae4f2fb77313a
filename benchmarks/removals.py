"""Ways to take one part out of the default method. Each gives a context in which the part is gone."""

import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numba
import numpy as np

from brsl_engine.changes import constants, review
from brsl_engine.changes.attribution import Attribution
from brsl_engine.default import default_method  # noqa: F401  (so that `replace` finds every module)
from brsl_engine.numerics.compiling import ENTRY_POINTS
from brsl_engine.numerics.coverage import NORMAL_95
from brsl_engine.tracking import row_loop
from brsl_engine.tracking.constants import LARGEST_LOSS, RECALLS, SPARSE_MEMORIES

Removal = Callable[[], ExitStack]


def replace(part: str, **values: Any) -> ExitStack:
    """In every module of the engine's `part` that has the name."""
    stack = ExitStack()
    for name, value in values.items():
        inside = [module for path, module in sys.modules.items() if path.startswith(f"brsl_engine.{part}")]
        holders = [module for module in inside if hasattr(module, name)]
        assert holders, f"the engine no longer has {name}"
        for module in holders:
            stack.enter_context(patch.object(module, name, value))
    return stack


def before_each_row(undo: Callable[[row_loop.Tracker], None]) -> ExitStack:
    """Undoing what a part has learned is far quicker than compiling the loop without it."""

    def one_row(tracker: Any, rules: Any, space: Any, rows: Any, *rest: Any) -> int:
        undo(tracker.parts)
        return row_loop.run_rows(tracker, rules, space, rows[: rest[-2] + 1], *rest)

    return replace("default", run_rows=one_row)


def one_memory() -> ExitStack:
    return replace("", SPARSE_MEMORIES=np.tile(SPARSE_MEMORIES[1], (len(SPARSE_MEMORIES), 1)))


def no_long_prediction() -> ExitStack:
    return before_each_row(lambda state: state.mixture.loss[:, -RECALLS:].fill(LARGEST_LOSS))


def no_robust_weights() -> ExitStack:
    """It needs a process that has compiled nothing. The altered row loop is never written to the cache."""
    loops = {
        each.__name__: numba.jit(**each.targetoptions)(each.py_func)
        for each in ENTRY_POINTS
        if each.py_func.__module__ == row_loop.__name__
    }
    stack = replace("default", without_glitches=lambda rows, _: rows, BULK=math.inf, **loops)
    stack.enter_context(replace("tracking.filters", LARGEST_SQUARE=math.inf))
    stack.enter_context(replace("tracking", GLITCH=math.inf, FARTHEST=math.inf))
    return stack


def no_interval_calibration() -> ExitStack:
    return before_each_row(lambda state: state.regimes.width.fill(NORMAL_95))


def no_algorithm_1() -> ExitStack:
    return replace("default", propose=lambda *_: None)


def no_drift() -> ExitStack:
    return replace("changes", PROCESS_NOISES=0 * constants.PROCESS_NOISES)


def no_onset() -> ExitStack:
    def all_rows(model: Any, known: Any, fit: Any, *_: Any) -> review.Verdict:
        doubtful = review.Verdict(review.Finding.DOUBTFUL, fit.drift_level)
        return review._judge_all_rows(model, known, fit, fit.drift_level) or doubtful

    return replace("changes", _judge_jump=all_rows)


def no_second_review() -> ExitStack:
    return replace("changes", _is_second_sighting=lambda *_: True)


def no_long_judgement() -> ExitStack:
    """Whatever two reviews confirm is a change."""

    def always_changed(_: Any, output: int, case: Any, verdict: review.Verdict, *__: Any) -> Attribution:
        moved = set(case.members) ^ set(verdict.members)
        return Attribution(math.inf, {int(case.terms[column]): (0.0, 1.0) for column in moved})

    return replace("default", attribute=always_changed)


PREDICTING: dict[str, Removal] = {
    "the default": ExitStack,
    "one memory, not six": one_memory,
    "no prediction from the long memory": no_long_prediction,
    "no robust weights": no_robust_weights,
    "no interval calibration": no_interval_calibration,
}
CONFIRMING: dict[str, Removal] = {
    "the default": ExitStack,
    "no Algorithm 1": no_algorithm_1,
    "no drift in the null hypothesis": no_drift,
    "no onset": no_onset,
    "no second review": no_second_review,
    "no judgement by the long memory": no_long_judgement,
}
RECOMPILED = {no_robust_weights}
