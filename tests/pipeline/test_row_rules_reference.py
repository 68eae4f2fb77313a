"""The rules of docs/rows.md, written out slowly and literally, against the pipeline on random scripts."""

import math
import random
from collections import Counter

import pytest

from app.pipeline.unit_pipeline import UnitPipeline
from tests.pipeline.driver import CLOCK_MS, T0, Partition

PERIOD = 10_000
INPUTS, OUTPUTS = ("fuel", "air"), ("steam", "level")
CHANNELS = INPUTS + OUTPUTS
HIGHEST = 90
GRACE_S, MOMENT_S = 600, 0.5


def row_of(ts):
    return math.ceil(ts / PERIOD) * PERIOD


class Reference:
    def __init__(self, holds):
        self.holds = holds
        self.samples = {channel: {} for channel in CHANNELS}
        self.silent, self.rows, self.refused = set(), {}, Counter()

    def reached(self, channel):
        """The time of its most recent new sample."""
        return next(reversed(self.samples[channel]), 0)

    def in_order(self):
        return all(self.reached(channel) == max(self.samples[channel], default=0) for channel in CHANNELS)

    def receive(self, channel, ts, value):
        known = self.samples[channel]
        if ts > CLOCK_MS + 3_600_000:
            self.refused["future"] += 1
        elif ts in known:
            self.refused["conflict"] += known[ts] != value
        else:
            self.silent.discard(channel)
            self.refused["late"] += row_of(ts) <= max(self.rows, default=0)
            known[ts] = value

    def value(self, channel, t, reach):
        times = [ts for ts in self.samples[channel] if t - reach < ts <= t]
        value = self.samples[channel][max(times)] if times else None
        return None if value is None or value > HIGHEST else value

    def close(self, through):
        for t in sorted({row_of(ts) for known in self.samples.values() for ts in known}):
            if max(self.rows, default=0) < t <= through:
                inputs = [self.value(channel, t, max(self.holds[channel], PERIOD)) for channel in INPUTS]
                steam, level = (self.value(channel, t, PERIOD) for channel in OUTPUTS)
                before = self.rows.get(t - PERIOD, {}).get("level")
                rate = None if None in (level, before) else (level - before) / (PERIOD / 1000)
                self.rows[t] = {"inputs": inputs, "measured": [steam, rate], "level": level}

    def no_time_passes(self):
        self.close(min(map(self.reached, CHANNELS)))

    def a_moment_passes(self):
        furthest = max(map(self.reached, CHANNELS))
        self.close(min((self.reached(c) for c in CHANNELS if c not in self.silent), default=furthest))

    def grace_passes(self):
        before = max(self.rows, default=0)
        self.close(math.inf)
        if max(self.rows, default=0) > before:
            self.silent |= {channel for channel in CHANNELS if self.reached(channel) < max(self.rows)}


def plant_text(holds, lags):
    channels = "".join(
        f'[channels.{name}]\nhold = "{holds[name]}ms"\nrange = [0, {HIGHEST}]\n' for name in CHANNELS
    )
    return f"""
    [models.boiler]
    period = "{PERIOD}ms"
    grace = "{GRACE_S}s"
    inputs = ["fuel", "air"]
    outputs = ["steam", "d(level)"]
    input_lags = {lags}
    {channels}
    """


def random_samples(rng, sent, plant_ts):
    """Mostly in order; on and off the grid; now and then old, repeated, null, out of range or years ahead."""
    samples = []
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        value = None if rng.random() < 0.1 else rng.randrange(100)
        ts = rng.choice([plant_ts, row_of(plant_ts), row_of(plant_ts) - PERIOD + 1]) - rng.choice(
            [0] * 9 + [35_000]
        )
        chance = rng.random()
        if sent and chance < 0.1:
            ts, value = rng.choice(sent)
        elif chance > 0.98:
            ts += 10**12
        samples.append((ts, value))
    sent += samples
    return samples


@pytest.fixture
def inputs_seen(monkeypatch):
    """The inputs that reach the engine, by row time. Opening a stored journal is no part of it."""
    seen, learn = {}, UnitPipeline._learn

    def spy(pipeline, rows, screened):
        for step, row in zip(rows.steps.tolist(), screened.inputs.tolist(), strict=True):
            assert step * PERIOD not in seen, "a row was learned twice"
            seen[step * PERIOD] = [None if math.isnan(value) else value for value in row]
        return learn(pipeline, rows, screened)

    monkeypatch.setattr(UnitPipeline, "_learn", spy)
    return seen


@pytest.mark.parametrize("seed", range(20))
def test_the_pipeline_closes_the_same_rows_at_the_same_moments(seed, inputs_seen):
    rng = random.Random(seed)
    holds = {channel: rng.choice([0, 4000, PERIOD + 1, 3 * PERIOD, 45_000]) for channel in CHANNELS}
    reference, partition = Reference(holds), Partition(plant_text(holds, lags=seed % 3))
    sent, plant_ts, dead, letters = {channel: [] for channel in CHANNELS}, T0, None, {}
    for _ in range(250):
        plant_ts += rng.choice([0, 0, 1, 1500, 2500, 5000] * 5 + [4 * PERIOD])
        chance = rng.random()
        if chance < 0.03:
            dead = rng.choice([None, *CHANNELS])
            partition.advance(2 * GRACE_S)
            partition.advance(2 * GRACE_S)
            reference.grace_passes()
        elif chance < 0.1 and reference.in_order():
            partition.checkpoint()
            partition.restart()
            partition.run()
            reference.silent.clear()
        else:
            channel = rng.choice([each for each in CHANNELS if each != dead])
            samples = random_samples(rng, sent[channel], plant_ts)
            ts, values = zip(*samples, strict=True) if len(samples) > 1 else samples[0]
            partition.write(channel, {"ts": ts, "value": values})
            partition.run()
            reference.refused.clear()
            for sample in sorted(samples, key=lambda sample: sample[0]):
                reference.receive(channel, *sample)
            offset = len(partition.logs[partition.topic(channel)]) - 1
            letters |= {(channel, offset, reason): None for reason in +reference.refused}
            reference.no_time_passes()
            partition.advance(MOMENT_S)
            reference.a_moment_passes()
        assert [record["ts"] for record in partition.predictions] == list(reference.rows)

    assert len(reference.rows) > 10
    for record, (t, row) in zip(partition.predictions, reference.rows.items(), strict=True):
        assert inputs_seen[t] == row["inputs"]
        assert [output["measured"] for output in record["outputs"].values()] == row["measured"]
        missing = [name for name, value in zip(INPUTS, row["inputs"], strict=True) if value is None]
        assert record.get("missing", []) == missing
    buried = {(each["channel"], each["source"]["offset"], each["reason"]) for each in partition.dead_letters}
    assert buried == set(letters)
