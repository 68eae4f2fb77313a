"""The first fit is shared out over the last calibration rows, and that changes no bit."""

import copy

import numpy as np
import pytest

from brsl_engine import OK, Learner
from brsl_engine.default.default_method import DefaultMethod
from tests.engine.plants import error, new_learner, plant

CALIBRATION = 130


def nothing(terms, outputs):
    pass


def late_gap(terms, outputs):
    outputs[CALIBRATION - 5, 0] = np.nan


def late_fault_code(terms, outputs):
    terms[CALIBRATION - 5, 0] = outputs[CALIBRATION - 9, 1] = 1e30


@pytest.mark.parametrize("upset", [nothing, late_gap, late_fault_code])
@pytest.mark.parametrize(
    "renew", [lambda same: same, copy.deepcopy, lambda old: Learner.from_bytes(old.to_bytes())]
)
def test_row_by_row_it_is_the_same_as_at_once(upset, renew):
    terms, outputs = plant(250)
    upset(terms, outputs)
    whole, learner = (new_learner(calibration=CALIBRATION, always={"y": ["e"]}) for _ in range(2))
    steps = whole.run(terms, outputs)
    for row in range(len(terms)):
        mean = learner.run(terms[row : row + 1], outputs[row : row + 1]).mean
        assert mean.tobytes() == steps.mean[row].tobytes()
        if row == CALIBRATION - 8:
            learner = renew(learner)
    assert learner.to_bytes() == whole.to_bytes()
    assert error(steps, outputs, CALIBRATION + 1) < 1.3


def test_no_row_fits_more_than_one_output(monkeypatch):
    terms, outputs = plant(CALIBRATION + 1)
    learner, fitted, statuses = new_learner(calibration=CALIBRATION), [], []

    def noting(step):
        return lambda *arguments: (fitted.append(len(statuses)), step(*arguments))

    for name in ("_start_memory", "_choose_first_support"):
        monkeypatch.setattr(DefaultMethod, name, noting(getattr(DefaultMethod, name)))
    for row in range(len(terms)):
        statuses += learner.run(terms[row : row + 1], outputs[row : row + 1]).status.tolist()
    assert len(set(fitted)) == len(fitted) == 4
    assert statuses.index(OK) == CALIBRATION
