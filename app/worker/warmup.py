"""Compile or load the engine's kernels before joining the group, where a pause would look like a failure."""

import numpy as np

from app.plant import Plant
from app.plant.blueprint import blueprints
from brsl_engine import Dictionary, Model, Settings

ROWS = 700
CALIBRATION = 40


def warm_up(plant: Plant) -> None:
    """The kernels depend on the method alone, so a small model that meets every kind of row will do."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(ROWS, 2))
    outputs = np.column_stack([inputs.sum(axis=1), inputs.prod(axis=1)]) + random.normal(0, 0.1, (ROWS, 2))
    between = np.arange(ROWS) % 4 > 0
    becomes_rare, always_rare = outputs.copy(), outputs.copy()
    becomes_rare[between & (np.arange(ROWS) > ROWS // 4), 0] = always_rare[between, 0] = np.nan
    dictionary = Dictionary(["a", "b"], ["y", "z"], degree=2, output_lags=1)
    for method in {blueprint.settings.method for blueprint in blueprints(plant)}:
        for measured in (becomes_rare, always_rare):
            Model(dictionary, Settings(method=method, calibration=CALIBRATION)).run(inputs, measured)
    inputs[ROWS // 2 :: 50, 0] = np.nan
    settings, ranges = Settings(method=method, calibration=CALIBRATION), {"y": (-5.0, 5.0)}
    Model(dictionary, settings, ranges=ranges, missing_inputs="estimate").run(inputs, outputs)
