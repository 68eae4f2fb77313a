"""Compile or load the engine's kernels before joining the group, where a pause would look like a failure."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from app.pipeline.shard import Shard, wall_clock_ms
from app.pipeline.stats import Stats
from app.plant import Plant, parse_plant
from app.plant.blueprint import blueprints
from brsl_engine import Dictionary, Model, Monitor, Settings
from brsl_engine.memory.knots import curves_among
from topics.samples import EARLIEST_MS, encode_sample

ROWS = 700
CALIBRATION = 40
INPUTS, OUTPUTS = ["a", "b"], ["y", "z"]
LIVE_PLANT = '[models.live]\nperiod = "1s"\ninputs = ["a"]\noutputs = ["y"]\nbaseline = 400'


def warm_up(plant: Plant) -> None:
    """The kernels depend on a few keys alone, so small models that meet every kind of row will do."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(ROWS, 2))
    outputs = np.column_stack([inputs.sum(axis=1), inputs.prod(axis=1)]) + random.normal(0, 0.1, (ROWS, 2))
    models = blueprints(plant)
    for method in {model.settings.method for model in models}:
        settings = Settings(method=method, calibration=CALIBRATION)
        _sense_softly(settings, inputs, outputs)
    if any(curves_among(model.dictionary.names) for model in models):
        curved = Dictionary(INPUTS, OUTPUTS, terms=["curve(a)", "b"])
        Model(curved, Settings(calibration=CALIBRATION)).run(inputs, outputs)
    if any(model.spec.missing_inputs == "estimate" for model in models):
        gappy = np.where(np.arange(ROWS)[:, None] % 100 == 99, np.nan, inputs)
        Model(Dictionary(INPUTS, OUTPUTS), settings, missing_inputs="estimate").run(gappy, outputs)
    _take_live_rows()
    if plant.has_conditions:
        faulty = outputs + 3 * (np.arange(ROWS)[:, None] > ROWS - 100)
        monitor = Monitor(Dictionary(INPUTS, OUTPUTS, degree=2), ROWS // 2)
        monitor.run(np.arange(ROWS), np.hstack([inputs, faulty]))


def _take_live_rows() -> None:
    plant = parse_plant(LIVE_PLANT)
    shard = Shard(plant, partition=0, partitions=1, load=lambda _: None, scratch=None, stats=Stats())
    for row in range(4):
        sample = encode_sample(EARLIEST_MS + 1000 * row, float(row))
        record = SimpleNamespace(key=b"unit", value=sample, offset=row, timestamp=0, timestamp_type=0)
        for topic in plant.sample_topics.values():
            shard.feed(topic, [record], wall_clock_ms())
        shard.advance(0.0, dict.fromkeys(shard.topics, 0.0))


def _sense_softly(settings: Settings, inputs: NDArray[np.float64], outputs: NDArray[np.float64]) -> None:
    between = np.arange(ROWS) % 4 > 0
    becomes_rare, always_rare = outputs.copy(), outputs.copy()
    becomes_rare[between & (np.arange(ROWS) > ROWS // 4), 0] = always_rare[between, 0] = np.nan
    dictionary = Dictionary(INPUTS, OUTPUTS, degree=2, output_lags=1)
    for measured in (becomes_rare, always_rare):
        Model(dictionary, settings, ranges={"y": (-5.0, 5.0)}).run(inputs, measured)
