"""Read the output topics, and hold every record against `brsl backtest`'s."""

import hashlib
import sys
import time
from collections import Counter, OrderedDict
from contextlib import contextmanager
from itertools import takewhile
from operator import itemgetter

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from tests.faults.history import NIMBLE_CLIENT

QUIET_S = 0.2


def digest(record):
    return hashlib.blake2b(record, digest_size=16).digest()


class Ledger:
    def __init__(self, plant, partitions, expected):
        self.expected, self.unseen, self._unit_of = {}, {}, {}
        for name, lines in expected.items():
            records = []
            for line in lines:
                record = orjson.loads(line)
                records.append((key := digest(line), record["ts"]))
                self._unit_of[key] = sys.intern(record["unit"])
            self.expected[name] = dict(records)
            self.unseen[name] = OrderedDict(sorted(records, key=itemgetter(1)))
        self.dead_letters = {}
        self.deliveries = Counter()
        self._set_aside, self._refusals = None, []
        self._outputs = {}
        self.consumer = None
        self.follow(plant, partitions)

    def follow(self, plant, partitions):
        """From now on, the records are to come on this plant's topics."""
        if self.consumer:
            self.close()
        config = {"group.id": "ledger", "enable.auto.commit": False, "fetch.wait.max.ms": 50}
        self._config = plant.kafka.client_config() | NIMBLE_CLIENT
        self.consumer = Consumer(self._config | config)
        outputs = {f"{plant.kafka.prefix}.{name}": name for name in self.expected}
        self._outputs |= outputs
        topics = [*outputs, plant.topics.dead_letters]
        self._places = [TopicPartition(t, n, OFFSET_BEGINNING) for t in topics for n in range(partitions)]
        self._read_to = Counter()
        self.consumer.assign(self._places)

    def read(self, wait_s=QUIET_S):
        messages = self.consumer.consume(10_000, wait_s)
        for message in messages:
            if message.error():
                continue
            topic, record = message.topic(), message.value()
            self.deliveries[topic] += 1
            self._read_to[topic, message.partition()] = message.offset() + 1
            if name := self._outputs.get(topic):
                assert digest(record) in self.expected[name], f"backtest made no such record: {record[:600]}"
                self.unseen[name].pop(digest(record), None)
            else:
                self._note_dead_letter(record)
        return len(messages)

    def _note_dead_letter(self, record):
        letter = orjson.loads(record)
        if (letter["reason"], letter["unit"]) == ("damaged-state", self._set_aside):
            self._refusals.append(letter)
        else:
            first = self.dead_letters.setdefault(letter["id"], record)
            assert first == record, f"a repeated dead letter differs: {first} and {record}"

    def read_to_the_end(self, timeout=120):
        admin, deadline = AdminClient(self._config), time.monotonic() + timeout
        ends = admin.list_offsets(dict.fromkeys(self._places, OffsetSpec.latest()), request_timeout=timeout)
        for place, end in ends.items():
            while self._read_to[place.topic, place.partition] < end.result().offset:
                assert time.monotonic() < deadline, f"the end of {place} never came"
                self.read(0.02)

    @contextmanager
    def setting_aside(self, unit):
        """Meanwhile its records are not waited for. Gives the dead letters that its samples become."""
        self._set_aside, self._refusals = unit, []
        yield self._refusals
        self.read_to_the_end()
        self._set_aside = None

    def missing(self, through_ts, *, everyone=False):
        """Each as its output, unit and time."""
        return [
            (name, self._unit_of[key], ts)
            for name, records in self.unseen.items()
            for key, ts in takewhile(lambda record: record[1] <= through_ts, records.items())
            if everyone or self._unit_of[key] != self._set_aside
        ]

    def wait_for(self, through_ts, dead_letters=0, check=lambda: None, timeout=120, quiet_s=QUIET_S):
        deadline = time.monotonic() + timeout
        while self.read(quiet_s) or self.missing(through_ts) or len(self.dead_letters) < dead_letters:
            check()
            assert time.monotonic() < deadline, (
                f"{len(missing := self.missing(through_ts))} records and "
                f"{dead_letters - len(self.dead_letters)} dead letters never came: {missing[:5]}"
            )
        assert len(self.dead_letters) == dead_letters, list(self.dead_letters.values())[-3:]

    @property
    def distinct_by_output(self):
        return {name: len(records) - len(self.unseen[name]) for name, records in self.expected.items()}

    @property
    def distinct(self):
        return sum(self.distinct_by_output.values())

    @property
    def repeats(self):
        return sum(self.deliveries[topic] for topic in self._outputs) - self.distinct

    def close(self):
        self.consumer.close()
