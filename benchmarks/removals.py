"""Ways to take one part out of the default method. Each alters its process for good."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from brsl_engine.changes import constants, review
from brsl_engine.changes.attribution import Attribution
from brsl_engine.default import default_method  # noqa: F401  (so that `replace` finds every module)
from brsl_engine.numerics.compiling import Floats, compiled
from brsl_engine.tracking import mixture
from brsl_engine.tracking.constants import SPARSE_MEMORIES


def replace(part: str, **values: Any) -> None:
    """In every module of the engine's `part` that has the name."""
    for name, value in values.items():
        inside = [module for path, module in sys.modules.items() if path.startswith(f"brsl_engine.{part}")]
        holders = [module for module in inside if hasattr(module, name)]
        assert holders, f"the engine no longer has {name}"
        for module in holders:
            setattr(module, name, value)


def nothing() -> None:
    pass


def one_memory() -> None:
    replace("", SPARSE_MEMORIES=np.tile(SPARSE_MEMORIES[1], (len(SPARSE_MEMORIES), 1)))


def no_long_prediction() -> None:
    weigh, filters = mixture.weigh, len(SPARSE_MEMORIES)

    @compiled
    def weigh_filters(loss: Floats, count: int, weights: Floats) -> None:
        weigh(loss, min(count, filters), weights)
        for member in range(filters, count):
            weights[member] = 0.0

    replace("tracking", weigh=weigh_filters)


def no_robust_weights() -> None:
    replace("tracking.filters", LARGEST_SQUARE=math.inf)
    replace("tracking", GLITCH=math.inf, FARTHEST=math.inf)
    replace("default", without_glitches=lambda rows, _: rows)


def no_interval_calibration() -> None:
    replace("tracking", WIDTH_STEP=0.0)


def no_algorithm_1() -> None:
    replace("default", propose=lambda *_: None)


def no_prior_from_its_support() -> None:
    replace("default", ACTIVE_COST=constants.CANDIDATE_COST)


def no_drift() -> None:
    replace("changes", PROCESS_NOISES=0 * constants.PROCESS_NOISES)


def no_onset() -> None:
    def all_rows(model: Any, known: Any, fit: Any, *_: Any) -> review.Verdict:
        doubtful = review.Verdict(review.Finding.DOUBTFUL, fit.drift_level)
        return review._judge_all_rows(model, known, fit, fit.drift_level) or doubtful

    replace("changes", _judge_jump=all_rows)


def no_second_review() -> None:
    replace("changes", _is_second_sighting=lambda *_: True)


def no_long_judgement() -> None:
    """Whatever two reviews confirm is a change."""

    def always_changed(_: Any, output: int, case: Any, verdict: review.Verdict, *__: Any) -> Attribution:
        moved = set(case.members) ^ set(verdict.members)
        return Attribution(math.inf, {int(case.terms[column]): (0.0, 1.0) for column in moved})

    replace("default", attribute=always_changed)


PREDICTING: dict[str, Callable[[], None]] = {
    "the default": nothing,
    "one memory, not six": one_memory,
    "no prediction from the long memory": no_long_prediction,
    "no robust weights": no_robust_weights,
    "no interval calibration": no_interval_calibration,
}
CONFIRMING: dict[str, Callable[[], None]] = {
    "the default": nothing,
    "no Algorithm 1": no_algorithm_1,
    "no prior from its support": no_prior_from_its_support,
    "no drift in the null hypothesis": no_drift,
    "no onset": no_onset,
    "no second review": no_second_review,
    "no judgement by the long memory": no_long_judgement,
}
RECOMPILED = {no_long_prediction, no_robust_weights, no_interval_calibration}
