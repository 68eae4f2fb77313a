import numpy as np
import pytest

from app.pipeline import state
from tests.pipeline.driver import T0, backtest


@pytest.mark.parametrize(("inputs", "outputs"), [(11, 22), (50, 50)])
def test_a_model_of_many_lagged_outputs_runs_within_its_usual_size(inputs, outputs):
    names = [f"c{number}" for number in range(inputs + outputs)]
    plant = (
        f"[models.m]\nperiod = '1s'\ninputs = {names[:inputs]}\noutputs = {names[inputs:]}\n"
        "input_lags = 1\noutput_lags = 2\n"
    )
    random, ts = np.random.default_rng(0), T0 + 1000 * np.arange(310)
    records, driver = backtest(plant, {name: (ts, random.normal(size=len(ts))) for name in names})
    assert records["predictions"][-1]["status"] == "ok"
    (pipeline,) = driver.pipelines
    *_, model = state.open_state(state.save(pipeline))
    assert len(model.to_bytes()) <= model.usual_state_bytes < model.max_state_bytes
