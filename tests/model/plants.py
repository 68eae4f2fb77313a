"""Small dynamic plants, and ways to feed them to a model."""

import itertools

import numpy as np
from scipy.signal import lfilter

from brsl_engine import Dictionary, Model, Settings, Steps

INPUTS = ["u1", "u2", "u3"]


def dynamic_plant(rows, seed=0, poles=(1, -0.8)):
    """y = 0.8 y[-1] + 0.4 u1 - 0.2 u2 + 10, and z = 0.5 z[-1] + 0.5 y[-1] + 0.3 u3."""
    random = np.random.default_rng(seed)
    u = lfilter([0.8], [1, -0.6], random.normal(size=(rows, 3)), axis=0)
    y = lfilter([1], poles, 0.4 * u[:, 0] - 0.2 * u[:, 1] + random.normal(0, 0.03, rows))
    z = lfilter([1], [1, -0.5], 0.5 * np.r_[0, y[:-1]] + 0.3 * u[:, 2] + random.normal(0, 0.03, rows))
    return u, 50 + np.column_stack([y, z])


def new_model(outputs=("y",), delays=None, calibration=60, missing_inputs="skip", **options):
    dictionary = Dictionary(INPUTS, outputs, **options)
    return Model(dictionary, Settings(calibration=calibration), delays, missing_inputs=missing_inputs)


def joined(parts):
    """Several blocks' results as if they had been one block's."""
    starts = np.cumsum([0, *(len(part.status) for part in parts)]).tolist()
    return Steps(
        *(np.concatenate([part[field] for part in parts]) for field in range(5)),
        [change for part in parts for change in part.changes],
        [(start + row, eq) for start, part in zip(starts, parts, strict=False) for row, eq in part.equations],
    )


def bits(steps):
    return [array.tobytes() for array in steps[:5]], steps.changes, steps.equations


def assert_same_in_any_blocks(new, *history, **named):
    """Row by row, and in random blocks with a save and restore after each. Returns the results."""
    rows, whole = np.arange(len(history[0])), new()
    expected = whole.run(*history, **named)
    for cuts, restore in [(rows, False), (np.sort(np.random.default_rng(0).choice(rows, 40)), True)]:
        model, parts = new(), []
        for start, stop in itertools.pairwise([0, *cuts, len(rows)]):
            block = {name: array[start:stop] for name, array in named.items()}
            parts.append(model.run(*(array[start:stop] for array in history), **block))
            if restore:
                saved = model.to_bytes()
                assert len(saved) <= model.max_state_bytes
                model = Model.from_bytes(saved)
        assert bits(joined(parts)) == bits(expected)
        assert model.to_bytes() == whole.to_bytes()
    return expected
