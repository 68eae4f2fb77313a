"""A partition of Kafka in memory, and a clock that the test moves."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import orjson

from app.backtest.driver import Backtest
from app.pipeline.encoding import Outbox
from app.pipeline.shard import Shard
from app.pipeline.stats import Stats
from app.plant import parse_plant
from topics.samples import SampleBlock

T0 = 1_700_000_000_000
CLOCK_MS = 1_800_000_000_000
KINDS = ("predictions", "changes", "conditions", "models", "dead_letters")
BOILER = """
[models.boiler]
period = "1s"
inputs = ["fuel", "air"]
outputs = ["steam"]
calibration = 40
window = 40
snapshot_every = 10
"""


def at(seconds):
    return T0 + round(1000 * seconds)


def boiler_data(rows, seed=0):
    rng = np.random.default_rng(seed)
    fuel, air = rng.normal(size=(2, rows))
    steam = 5 + 2 * fuel - air + 0.05 * rng.normal(size=rows)
    ts = T0 + 1000 * np.arange(rows)
    return {"fuel": (ts, fuel), "air": (ts, air), "steam": (ts, steam)}


def backtest(plant_text, data, unit="unit-1"):
    """The records by kind, and the driver."""
    driver, outbox = Backtest(parse_plant(plant_text)), Outbox()
    for batch in driver.run([[SampleBlock(unit, name, *samples) for name, samples in data.items()]]):
        outbox.add(batch, driver.stats)
    return {kind: [orjson.loads(value) for _, value, _ in getattr(outbox, kind)] for kind in KINDS}, driver


class Partition:
    def __init__(self, plant_text=BOILER, **shard_options):
        self.logs, self.states, self.committed = defaultdict(list), {}, {}
        self.predictions, self.changes, self.models, self.dead_letters = [], [], [], []
        self.conditions = []
        self.now, self.has_time_for_chores = 0.0, True
        self.options = {
            "partition": 0,
            "partitions": 1,
            "scratch": None,
            "clock_ms": lambda: CLOCK_MS,
            **shard_options,
        }
        self.shard = None
        self.restart(plant_text)

    def restart(self, plant_text=None):
        """As after kill -9: only the stored states and the committed offsets are left."""
        if self.shard:
            self.shard.close()
        if plant_text:
            self.plant = parse_plant(plant_text)
        self.stats = Stats()
        stored = {"load": self.states.get, "stored_keys": self.states}
        self.shard = Shard(self.plant, stats=self.stats, **stored, **self.options)
        self.positions, self.caught_up_at = defaultdict(int, self.committed), {}

    def topic(self, channel):
        return self.plant.sample_topics.get(channel, self.plant.topics.control)

    def write(self, channel, value, key=b"unit-1"):
        log = self.logs[self.topic(channel)]
        content = (
            value
            if isinstance(value, bytes | None)
            else orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
        )
        log.append(SimpleNamespace(key=key, value=content, offset=len(log), timestamp=0, timestamp_type=0))

    def send(self, seconds, key=b"unit-1", **values):
        for channel, value in values.items():
            self.write(channel, {"ts": at(seconds), "value": value}, key)

    def send_data(self, data, rows=slice(None), key=b"unit-1"):
        for channel, (ts, values) in data.items():
            self.write(channel, {"ts": ts[rows], "value": values[rows]}, key)

    def fetch(self, topic, most=None):
        start = self.positions[topic]
        records = self.logs[topic][start : None if most is None else start + most]
        self.positions[topic] += len(records)
        self.shard.feed(topic, records, CLOCK_MS)

    def advance(self, seconds=0.0):
        self.now += seconds
        for topic in self.shard.topics:
            if self.positions[topic] == len(self.logs[topic]):
                self.caught_up_at[topic] = self.now
        while True:
            self.publish(self.shard.advance(self.now, self.caught_up_at))
            if self.shard.needs_checkpoint:
                self.checkpoint()
            if not self.shard.busy:
                break
        while self.has_time_for_chores and self.shard.has_chores:
            self.publish(self.shard.do_chore())

    def publish(self, outbox):
        for kind in KINDS:
            getattr(self, kind).extend(orjson.loads(value) for _, value, _ in getattr(outbox, kind))

    def run(self, seconds=0.0, but=()):
        """Read all that there is, but for some channels, then let time pass in small steps."""
        for topic in set(self.shard.topics) - {self.topic(channel) for channel in but}:
            self.fetch(topic)
        self.advance()
        for _ in range(round(seconds / 0.25)):
            self.advance(0.25)

    def take_checkpoint(self, whole=False):
        checkpoint = self.shard.begin_checkpoint(whole=whole)
        self.publish(self.shard.save_states(checkpoint))
        return checkpoint

    def checkpoint(self, whole=False):
        self.store(self.take_checkpoint(whole))

    def store(self, checkpoint):
        for key, stored in checkpoint.states.items():
            if stored is None:
                self.states.pop(key, None)  # a reminder may come and go within one checkpoint
            else:
                self.states[key] = stored
        for key, addition in checkpoint.additions.items():
            self.states[key] += addition
        self.committed.update(checkpoint.resume)

    def row_times(self):
        return [(record["ts"] - T0) / 1000 for record in self.predictions]

    def reasons(self):
        return [letter["reason"] for letter in self.dead_letters]

    def distinct(self, kind, unit="unit-1"):
        """In order of first appearance; two different records with one id would both show."""
        records = [record for record in getattr(self, kind) if record["unit"] == unit]
        return list({orjson.dumps(record): record for record in records}.values())
