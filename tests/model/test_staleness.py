"""Intervals with no results: as wide as a frozen model's errors really grow, and no wider."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.model.plants import new_model

ROWS = np.arange(4600)


def plant(drift):
    """A lag of five rows on u1, and a disturbance that no input shows."""
    random = np.random.default_rng(0)
    u = random.normal(size=(len(ROWS), 3))
    unseen = lfilter([drift], [1, -0.995], random.normal(size=len(ROWS)))
    return u, lfilter([1], [1, -0.8], u[:, 0] + random.normal(0, 0.05, len(ROWS))) + unseen


def forecasts(model, u, y, measured):
    """[origins, rows ahead]: whether each row was covered, and the standard deviation."""
    covered, sds, start = [], [], 0
    for origin in range(1500, 4300, 200):
        model.run(u[start:origin], np.where(measured, y, np.nan)[start:origin])
        forecast, truth, start = model.predict(u[origin : origin + 300]), y[origin : origin + 300], origin
        covered.append((forecast.lower[:, 0] <= truth) & (truth <= forecast.upper[:, 0]))
        sds.append(forecast.sd[:, 0])
    return np.array(covered), np.array(sds)


@pytest.mark.parametrize(
    ("options", "measured"),
    [
        pytest.param({"output_lags": 1}, ROWS >= 0, id="output lags"),
        pytest.param({"input_lags": 8}, ROWS >= 0, id="none"),
        pytest.param({"output_lags": 1, "delays": {"y": 5}}, ROWS % 4 == 0, id="late and rare"),
    ],
)
def test_the_interval_keeps_up_with_a_plant_that_drifts(options, measured):
    covered, sds = forecasts(new_model(**options), *plant(0.2), measured)
    assert covered[:, 10:100].mean() > 0.9
    assert covered[:, 100:].mean() > 0.9
    assert 1.5 < np.median(sds[:, -1]) < 4.5  # a frozen level is off by 2 to 2.8


def test_it_hardly_widens_on_a_plant_that_does_not_though_it_has_spikes():
    u, y = plant(0.0)
    u[700, 0], y[900] = 1e30, 1e30
    _, sds = forecasts(new_model(output_lags=1), u, y, ROWS >= 0)
    assert np.median(sds[:, -1]) == pytest.approx(0.05 / np.sqrt(1 - 0.8**2), rel=0.3)


def test_the_first_result_narrows_it_again():
    u, y = plant(0.2)
    sd = new_model(input_lags=8).run(u[:1500], np.where(ROWS // 200 == 6, np.nan, y)[:1500]).sd[:, 0]
    assert sd[1399] > 3 * sd[1199]
    assert sd[1450] < 2 * sd[1199]
