"""A simulated boiler, with a lag, a bend, a wandering load, and faults to order."""

import numpy as np
from scipy.signal import lfilter

from tests.pipeline.driver import T0

BASELINE, ONSET, ROWS = 1500, 2000, 3000
PLANT = f"""
[channels.pressure]
measure = "bar"

[models.boiler]
period = "1s"
inputs = ["fuel", "air", "ambient"]
outputs = ["pressure", "nox"]
output_lags = 1
baseline = {BASELINE}
running = "fuel > 5"
"""


def wander(random, memory, rows):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=rows + 300))[300:]


def boiler(seed=0, gain=1.0, load=0.0, season=0.0, stops=(), rows=ROWS):
    """`gain`, `load` and `season` apply from ONSET. Returns each channel's values."""
    random, after = np.random.default_rng(seed), np.arange(rows) >= ONSET
    fuel = 50 + 5 * wander(random, 0.95, rows) + load * after
    air = 30 + 0.2 * (fuel - 50) + 2 * wander(random, 0.8, rows)
    ambient = 15 + 3 * wander(random, 0.99, rows) + season * after
    for start, stop in stops:
        fuel[start:stop] = air[start:stop] = 0.0
    drive = 0.4 * np.where(after, gain, 1.0) * fuel - 0.1 * air + random.normal(0, 0.05, rows)
    pressure = lfilter([1], [1, -0.8], drive, zi=[0.8 * 85])[0] + random.normal(0, 0.02, rows)
    nox = 20 + 0.01 * fuel**2 + 0.5 * air + random.normal(0, 0.5, rows)
    return {"fuel": fuel, "air": air, "ambient": ambient, "pressure": pressure, "nox": nox}


def stamped(channels):
    return {name: (T0 + 1000 * np.arange(len(values)), values) for name, values in channels.items()}


def row_of(record, key="ts"):
    return (record[key] - T0) // 1000


def story(records):
    """The raises and clears."""
    return [(r["state"], r["kind"], r["channel"]) for r in records if r["state"] != "updated"]
