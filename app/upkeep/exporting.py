"""Gather a plant's states, with all that another deployment needs to go on from them."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from confluent_kafka import Message

from app.pipeline.intake import Intake
from app.pipeline.stats import Stats
from app.pipeline.units import Units
from app.plant import Plant
from app.upkeep.archive import Entry, Place, Samples, Source, Surroundings, write_archive
from app.upkeep.standing import read_histories, standing_records
from app.upkeep.stored import (
    OpenState,
    StoredPartition,
    as_a_trial,
    open_if_sound,
    read_partitions,
    whose,
)
from app.upkeep.topic_access import PartitionReader, parsed
from app.upkeep.workers import Workers
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from topics.admin import warn
from topics.cluster import REQUEST_TIMEOUT_S, connect
from topics.errors import RunError, UserError
from topics.records import names_of

MOST_WAITING_SAMPLES = 2_000_000  # of one partition
BATCH_RECORDS = 500


@dataclass
class SampleRecord:
    key: bytes | None
    value: bytes | None
    offset: int
    timestamp_type: int
    timestamp: int
    headers: object


def as_record(message: Message) -> SampleRecord:
    kind, stamp_ms = message.timestamp()
    # librdkafka numbers the kinds of stamp from 1, and the protocol from 0.
    return SampleRecord(
        message.key(), message.value(), message.offset() or 0, kind - 1, stamp_ms, message.headers()
    )


class Export:
    """Asks only for the changelog, since a plant whose other topics are amiss needs a backup most."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._topics = connect(plant.kafka).partitions
        if plant.topics.state not in self._topics:
            raise UserError(
                f"Kafka at {plant.kafka.address} has no topic {plant.topics.state}. "
                "Check `brokers` and `prefix` in the plant file."
            )
        self._deployment = Deployment(plant, self._topics[plant.topics.state])
        self.keys: set[bytes] = set()

    def write(self, path: Path) -> None:
        kafka = self._plant.kafka
        now_ms = time.time_ns() // 1_000_000
        source = Source(exported_ms=now_ms, prefix=kafka.prefix, partitioner=kafka.partitioner)
        with PartitionReader(kafka) as reader:
            write_archive(path, source, self._entries(reader))

    def _entries(self, reader: PartitionReader) -> Iterator[Entry]:
        plant = self._plant
        self._bring_up_to_date()
        entries = [
            each for part in read_partitions(reader, plant.topics.state) for each in self._of(reader, part)
        ]
        if not entries:
            raise UserError(
                f"{plant.topics.state} holds no state, so no file was written. Check `prefix` in the plant "
                "file, and that a worker has had samples."
            )
        # After the states: a checkpoint follows its outputs, so these topics then have all of theirs.
        last_rows = {entry.key: last_row_ts for entry, last_row_ts in sorted(entries, key=lambda e: e[1])}
        histories = read_histories(reader, plant) if plant.topics.conditions in self._topics else {}
        equations = self._equations(reader, last_rows)
        for entry, last_row_ts in entries:
            # A command can leave a second, idle state where the name of a unit with wrapped keys hashes.
            if last_row_ts == last_rows[entry.key] and entry.key not in self.keys:
                self.keys.add(entry.key)
                entry.around.equation = equations.get(entry.key)
                if history := histories.get(entry.key):
                    told = map(history.told_until, entry.around.conditions)
                    entry.around.conditions = [record for episode in told for record in episode]
                else:
                    entry.around.conditions = [each | {"state": "raised"} for each in entry.around.conditions]
                yield entry

    def _bring_up_to_date(self) -> None:
        control = self._plant.topics.control
        partitions = range(min(self._topics.get(control, 0), self._deployment.partitions))
        try:
            if not Workers(self._deployment).checkpoint(partitions):
                warn("a worker does not answer, so its units are exported as of its last checkpoint")
        except RunError as failure:
            warn(f"{failure} Units are exported as of their last checkpoint")

    def _of(self, reader: PartitionReader, partition: StoredPartition) -> Iterator[tuple[Entry, int]]:
        bookmark = partition.bookmark
        place = Place(
            partition=partition.number,
            partitions=bookmark.partitions if bookmark else self._deployment.partitions,
            offsets=partition.offsets,
            topic_ids=bookmark.topic_ids if bookmark else {},
        )
        waiting = None
        for key, stored in partition.states():
            if (state := open_if_sound(key, stored)) is None:
                warn(f"the state of {whose(key)} is damaged, and is left out. Keep an earlier export for it")
            elif not state.is_blank:
                waiting = self._waiting(reader, partition, place.partitions) if waiting is None else waiting
                yield self._entry(state, place, waiting.get(key, {})), state.last_row_ts

    def _entry(self, state: OpenState, place: Place, waiting: dict[str, Samples]) -> Entry:
        (model, unit), conditions = names_of(state.key), standing_records(self._plant, state)
        around = Surroundings(model=model, unit=unit, place=place, waiting=waiting, conditions=conditions)
        return Entry(around, state.stored)

    def _waiting(
        self, reader: PartitionReader, partition: StoredPartition, partitions: int
    ) -> dict[bytes, dict[str, Samples]]:
        """Reads on from the bookmark as a worker would, but closes no row."""
        plant, stats, now_ms = self._plant, Stats(), time.time_ns() // 1_000_000
        units = Units(plant, partition.number, partitions, partition.load, lambda: False, stats, lambda: None)
        intake = Intake(plant, partition.number, units, stats)
        offsets = partition.offsets_on(self._topic_ids())
        with as_a_trial():
            for topic in dict.fromkeys(plant.sample_topics.values()):
                if partition.number >= self._topics.get(topic, 0):
                    continue
                records = map(as_record, reader.records(topic, partition.number, offsets.get(topic, 0)))
                while batch := list(islice(records, BATCH_RECORDS)):
                    intake.samples(topic, batch, now_ms)
                    deadline = time.monotonic() + REQUEST_TIMEOUT_S
                    while intake.held and time.monotonic() < deadline:
                        time.sleep(0.05)
                        intake.samples(topic, (), now_ms)
                    intake.dead_letters.clear()
                    if intake.held or stats.samples > MOST_WAITING_SAMPLES:
                        warn(
                            f"partition {partition.number} has a backlog of samples that the file does not "
                            "hold. Before a move, let the workers catch up, and export again"
                        )
                        return {}
        waiting: dict[bytes, dict[str, Samples]] = {}
        for running in units:
            aligner = running.pipeline.aligner
            for column, queue in zip(aligner.grid.columns, aligner.queues, strict=True):
                if queue.waiting:
                    ts, values = queue.keep_waiting(queue.waiting)
                    known = [None if math.isnan(value) else value for value in values]
                    waiting.setdefault(running.key, {})[column.channel] = ts, known
        return waiting

    def _topic_ids(self) -> dict[str, str]:
        try:
            return self._deployment.survey().topic_ids
        except Setback as setback:
            raise RunError(f"{setback}.") from None

    def _equations(self, reader: PartitionReader, last_rows: Mapping[bytes, int]) -> dict[bytes, str]:
        equations, topic = {}, self._plant.topics.models
        for message in reader.whole(topic) if topic in self._topics else ():
            key, record = message.key() or b"", parsed(message, ts=int)
            if record and key in last_rows and record["ts"] <= last_rows[key]:
                equations[key] = (message.value() or b"").decode()
        return equations
