"""Predicting a row without learning it."""

import numpy as np
import pytest

from brsl_engine import OK, Dictionary, LateResult, Model, Settings

ROWS, FAULT = 900, slice(500, 700)


def lagging_plant():
    random = np.random.default_rng(0)
    fuel, steam = random.normal(size=ROWS), np.zeros(ROWS)
    for row in range(1, ROWS):
        gain = -2 if FAULT.start <= row < FAULT.stop else 2
        steam[row] = 0.5 * steam[row - 1] + gain * fuel[row] + random.normal(0, 0.02)
    learn = np.ones(ROWS, bool)
    learn[FAULT] = False
    return fuel, steam, learn


def new_model(lags=1, delay=0, method="default"):
    dictionary = Dictionary(["fuel"], ["steam"], output_lags=lags)
    return Model(dictionary, Settings(calibration=100, method=method), {"steam": delay})


@pytest.mark.parametrize("kind", [{}, {"lags": 0}, {"delay": 3}, {"method": "paper"}])
def test_masked_rows_are_predicted_and_teach_nothing_in_any_blocks(kind):
    fuel, steam, learn = lagging_plant()
    whole, singly = new_model(**kind), new_model(**kind)
    steps = whole.run(fuel, steam, snapshots=np.isin(np.arange(ROWS), [510, 699]), learn=learn)
    assert (steps.status[FAULT] == OK).all()
    (_, before), (_, after) = steps.equations
    assert before == after
    means = [singly.run(fuel[[row]], steam[[row]], learn=learn[[row]]).mean for row in range(ROWS)]
    np.testing.assert_array_equal(np.vstack(means), steps.mean)


def test_a_masked_rows_output_is_still_the_next_rows_lag():
    fuel, steam, learn = lagging_plant()
    mean = new_model().run(fuel, steam, learn=learn).mean[:, 0]
    np.testing.assert_allclose(mean[501:700], 0.5 * steam[500:699] + 2 * fuel[501:700], atol=0.1)


def test_a_late_result_for_a_masked_row_is_not_learned():
    fuel, steam, _ = lagging_plant()
    model = new_model(lags=0, delay=2)
    model.run(fuel[:300], steam[:300])
    model.run(fuel[300:304], np.full(4, np.nan), learn=[True, True, False, True])
    for step, learned in ((302, 0), (303, 1)):
        rows = model.rows
        model.run([0.0], [np.nan], results=[LateResult(0, step, 0, steam[step])])
        assert model.rows - rows == learned


def test_a_mask_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="learn has shape"):
        new_model().run([1.0], [1.0], learn=[True, False])
