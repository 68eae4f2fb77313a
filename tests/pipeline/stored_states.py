"""python -m tests.pipeline.stored_states NAME: store today's states in stored/NAME, for good.

With --predictions in place of NAME, write again what every stored state predicts next.
"""

import sys
from pathlib import Path

import orjson

from app.pipeline import state
from tests.pipeline.driver import BOILER, Partition, backtest, boiler_data

STORED = Path(__file__).with_name("stored")
TWO_OUTPUTS = BOILER.replace('["fuel", "air"]', '["fuel"]').replace('["steam"]', '["steam", "air"]')
CASES = {
    "calibrating": (BOILER, 30),
    "default": (
        "[channels.fuel]\nnominal = 1.0\nscale = 2.0\n" + BOILER + "degree = 2\noutput_lags = 1",
        400,
    ),
    "paper": (BOILER + 'method = "paper"', 400),
    "shared": (TWO_OUTPUTS + 'support = "shared"\nnoise = "full"', 400),
    "delayed": ('[channels.steam]\ndelay = "3s"\n' + BOILER + "output_lags = 1", 400),
    "curve": (BOILER + 'terms = ["curve(fuel)", "air"]\nmissing_inputs = "estimate"', 400),
    "baseline-begun": (BOILER + 'baseline = 410\nrunning = "fuel > -2"', 400),
    "baseline-done": ('[channels.steam]\ndelay = "3s"\n' + BOILER + "degree = 2\nbaseline = 200", 400),
}
# Left by a worker, which was given the first plant file for 300 rows and then the second.
WORKER_CASES = {
    "additions": (CASES["baseline-done"][0], CASES["baseline-done"][0]),
    "baseline-unfitted": (BOILER + "baseline = 380",) * 2,
    "edited": (BOILER.replace('"fuel", "air"', '"fuel"') + "baseline = 200", BOILER + "baseline = 200"),
}
ROWS = 420


def left_by_backtest(data, plant, rows):
    (pipeline,) = backtest(plant, {name: (ts[:rows], values[:rows]) for name, (ts, values) in data.items()})[
        1
    ].pipelines
    return plant, rows, state.save(pipeline)


def left_by_worker(data, first_plant, plant):
    partition = Partition(first_plant)
    for rows in slice(300), slice(300, 370), slice(370, 385), slice(385, 400):
        partition.has_time_for_chores = not rows.start
        partition.send_data({name: data[name] for name in partition.plant.sample_topics}, rows)
        partition.run()
        partition.checkpoint()
        partition.restart(plant)
    return plant, 400, partition.states[b"boiler/unit-1"]


def store(directory):
    directory.mkdir(parents=True)
    data = boiler_data(ROWS)
    left = {name: left_by_backtest(data, *case) for name, case in CASES.items()}
    left |= {name: left_by_worker(data, *case) for name, case in WORKER_CASES.items()}
    for name, (plant, rows, stored) in left.items():
        *_, model = state.open_state(stored)
        later = {channel: [ts[rows:][:20], values[rows:][:20]] for channel, (ts, values) in data.items()}
        case = {
            "plant": plant,
            "equation": str(model.equation()) if model.calibrated else None,
            "later_samples": later,
            "later_statuses": [
                each["status"] for each in backtest(plant, data)[0]["predictions"][rows:][:20]
            ],
        }
        (directory / f"{name}.state").write_bytes(stored)
        (directory / f"{name}.json").write_bytes(orjson.dumps(case, option=orjson.OPT_SERIALIZE_NUMPY))


def go_on(path):
    """A partition that has taken up a stored state, and been sent the samples that follow it."""
    case = orjson.loads(path.with_suffix(".json").read_bytes())
    partition = Partition(case["plant"])
    partition.states[b"boiler/unit-1"] = path.read_bytes()
    for channel, (ts, values) in case["later_samples"].items():
        partition.write(channel, {"ts": ts, "value": values})
    partition.run()
    return partition


def store_predictions(paths):
    for path in paths:
        outputs = [record["outputs"] for record in go_on(path).predictions]
        path.with_suffix(".predictions").write_bytes(orjson.dumps(outputs))


if __name__ == "__main__":
    if sys.argv[1] == "--predictions":
        store_predictions(STORED.glob("*/*.state"))
    else:
        store(STORED / sys.argv[1])
        store_predictions((STORED / sys.argv[1]).glob("*.state"))
