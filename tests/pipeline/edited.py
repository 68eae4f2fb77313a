"""A unit whose plant file is edited on the way."""

import json

import numpy as np

from tests.pipeline.driver import T0, Partition

AT, ROWS = 400, 560
USUAL = {"period": "1s", "inputs": ["fuel", "air"], "outputs": ["steam"], "calibration": 40, "window": 40}


def plant(channels=None, **keys):
    tables = {f"channels.{name}": each for name, each in (channels or {}).items()}
    tables["models.boiler"] = USUAL | {"snapshot_every": 20} | keys
    return "".join(
        f"[{name}]\n"
        + "".join(f"{key} = {json.dumps(value).replace(':', '=')}\n" for key, value in each.items())
        for name, each in tables.items()
    )


def plant_data(rows=ROWS):
    fuel, air, water, noise, other, vane = np.random.default_rng(0).normal(size=(6, rows))
    vane = 40 * vane.cumsum()
    values = {
        "fuel": fuel,
        "air": air,
        "water": water,
        "noise": noise,
        "steam": 5 + 2 * fuel - air + 0.5 * fuel * air + 0.05 * noise,
        "nox": 20 + fuel + 0.05 * other,
        "vane": vane % 360,
        "yaw": (vane + 5 * fuel + noise) % 360,
    }
    return {name: (T0 + 1000 * np.arange(rows), each) for name, each in values.items()}


def send(partition, data, start, stop):
    for name in partition.plant.sample_topics:
        ts, values = data[name]
        rows = (ts >= T0 + 1000 * start) & (ts < T0 + 1000 * stop)
        if rows.any():
            partition.send_data({name: (ts[rows], values[rows])})
    partition.run(6)


def edited(old, new, data, at=AT, stops=()):
    """At each of the `stops` the worker is killed once before its checkpoint, and once after."""
    partition = Partition(old)
    send(partition, data, 0, at)
    partition.checkpoint()
    partition.restart(new)
    for start, stop in zip((at, *stops), (*stops, len(data["fuel"][0])), strict=True):
        send(partition, data, start, stop)
        if stop in stops:
            partition.restart()
            partition.run(6)
        partition.checkpoint()
        if stop in stops:
            partition.restart()
    return partition


def statuses(partition, start=AT):
    return [each["status"] for each in partition.predictions[start:]]


def error(partition, output, start, stop):
    found = [each["outputs"][output] for each in partition.predictions[start:stop]]
    truth = [np.nan if each["measured"] is None else each["measured"] for each in found]
    errors = np.array([each["predicted"] for each in found]) - truth
    return np.sqrt(np.mean(((errors + 180) % 360 - 180) ** 2))


def story(partition):
    """Each output's terms, as a subscriber that only adds and removes them has it."""
    terms = {}
    for each in partition.changes:
        assert (each["kind"] == "initial" and not each.get("refined")) == (each["output"] not in terms)
        own = terms.setdefault(each["output"], set())
        own -= {term["term"] for term in each["removed"]}
        own |= {term["term"] for term in each["added"]}
        assert own == set(each["support"])
    return terms
