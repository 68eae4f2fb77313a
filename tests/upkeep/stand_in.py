"""Real topics, and a worker's parts driven by hand, which spares the tests a process's start."""

import time
from functools import cache

import numpy as np
import orjson

from app.cli import main
from app.pipeline.shard import Shard
from app.pipeline.stats import Stats
from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from app.upkeep.editor import Edit, Editor
from app.upkeep.exporting import as_record
from app.upkeep.stored import read_partitions
from app.upkeep.topic_access import PartitionReader, publisher_for
from app.worker.deployment import Deployment
from tests.pipeline.driver import BOILER, backtest, boiler_data
from tests.support.kafka import write_plant
from topics.samples import encode_block

MODEL = BOILER + 'baseline = 200\ngrace = "1h"\n'
UNITS = ("unit-1", "a/b é")
ROWS, FAULT = 600, slice(250, 310)


@cache
def data():
    channels = boiler_data(ROWS)
    channels["steam"][1][FAULT] += 1
    return channels


@cache
def unbroken(unit):
    return backtest(MODEL, data(), unit)[0]


class StandIn:
    def __init__(self, broker, directory, prefix, partitions, model=MODEL):
        self.file = write_plant(directory, broker.address, prefix, f"partitions = {partitions}\n{model}")
        self.plant = load_plant(self.file)
        self.deployment = Deployment(self.plant, ensure_plant_topics(self.plant))

    def brsl(self, command, *words):
        return main([*command.split(), str(self.file), *map(str, words)])

    def send(self, start, stop, units=UNITS, channels=("fuel", "air", "steam"), key=str.encode):
        with publisher_for(self.plant.kafka, None) as publisher:
            for unit in units:
                for name in channels:
                    block = encode_block(*(np.array(each[start:stop]) for each in data()[name]))
                    publisher.send(self.plant.sample_topics[name], key(unit), block)

    def work(self):
        """Recover, read all that there is, publish, and checkpoint."""
        editor, names, made = Editor(self.deployment), self.plant.topics, []

        def plan(partition):
            number, offsets = partition.number, dict(partition.offsets)
            shard = Shard(
                self.plant,
                partition=number,
                partitions=self.deployment.partitions,
                load=partition.load,
                stored_keys=partition.records,
                scratch=None,
                stats=Stats(),
            )
            for topic in reversed(shard.topics):
                records = list(map(as_record, reader.records(topic, number, offsets.get(topic, 0))))
                shard.feed(topic, records, time.time_ns() // 1_000_000)
            states = {}
            for _ in range(2):  # a command holds the rows up until it is durable
                made.append(shard.advance(0.0, dict.fromkeys(shard.topics, 0.0)))
                while shard.has_chores:
                    made.append(shard.do_chore())
                checkpoint = shard.begin_checkpoint(whole=True)
                made.append(shard.save_states(checkpoint))
                states |= checkpoint.states
            return Edit(states, offsets | checkpoint.resume)

        with PartitionReader(self.plant.kafka) as reader:
            for number in range(self.deployment.partitions):
                editor.edit(number, plan)
        with publisher_for(self.plant.kafka, None) as publisher:
            for outbox in made:
                for kind in ("predictions", "conditions", "models", "dead_letters"):
                    for record in getattr(outbox, kind):
                        publisher.send(getattr(names, kind), *record)

    def overwrite(self, states):
        Editor(self.deployment).edit(0, lambda partition: Edit(states, partition.offsets))

    def stored(self):
        with PartitionReader(self.plant.kafka) as reader:
            partitions = read_partitions(reader, self.plant.topics.state)
            return {key: value for each in partitions for key, value in each.records.items()}

    def published(self, kind, unit=None):
        with PartitionReader(self.plant.kafka) as reader:
            messages = reader.whole(getattr(self.plant.topics, kind))
            records = [orjson.loads(each.value()) for each in messages if each.value()]
        return [each for each in records if unit in (None, each["unit"])]
