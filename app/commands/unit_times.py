"""How far in time the workers have taken each model and unit, as their topics show it."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import count, takewhile

import orjson
from confluent_kafka import OFFSET_BEGINNING, Message

from app.pipeline.control import Rewind, decode_command
from app.pipeline.state import last_row_ts
from app.plant import Plant
from app.worker.checkpoint.parts import is_state_key, join, part_key
from topics import leaders
from topics.records import model_key
from topics.samples import BadRecord, read_unit
from topics.topic_reader import TopicReader

TAIL_RECORDS = 5000  # of each partition


class TailReader(TopicReader):
    def assign(self, topics: tuple[str, ...]) -> None:
        super().assign(topics)
        places = self.consumer.assignment()
        for place in places:
            first, end = leaders.bounds(self.consumer, place.topic, place.partition)
            place.offset = end - TAIL_RECORDS if end - TAIL_RECORDS > first else OFFSET_BEGINNING
        self.consumer.assign(places)


def read_last_rows(plant: Plant, units: Collection[str]) -> dict[tuple[str, str], int]:
    """By model and unit. A state holds its last row, but the predictions may be a checkpoint ahead of it."""
    owners = {model_key(model, unit): (model, unit) for unit in units for model in plant.models}
    last_rows = {}
    # The newer record counts, and not the later row, since a reset can wind a unit's time back.
    news = [*in_states(plant, owners), *in_predictions(plant), *in_commands(plant)]
    for _, key, ts in sorted(news, key=lambda each: each[0]):
        if key in owners:
            last_rows[owners[key]] = ts
    return {owner: ts for owner, ts in last_rows.items() if ts > 0}


def is_all_past(
    plant: Plant, last_times: Mapping[tuple[str, str], int], last_rows: Mapping[tuple[str, str], int]
) -> bool:
    """Whether every model has closed the rows of all the samples. `last_times` is by unit and channel."""
    return all(
        # A delayed result is still learned until its delay has passed twice.
        ts + 2 * plant.channels[channel].delay_ms <= last_rows.get((name, unit), 0) + model.tolerance_ms
        for (unit, channel), ts in last_times.items()
        for name, model in plant.models.items()
        if channel in model.channels and model.covers(unit)
    )


def in_states(plant: Plant, keys: Collection[bytes]) -> Iterator[tuple[int, bytes, int]]:
    latest: dict[bytes, Message] = {}
    with TopicReader(plant.kafka, plant.topics.state) as reader:
        for record in reader.to_end():
            key = record.key() or b""
            if (key if is_state_key(key) else key.split(b"/", 3)[-1]) in keys:
                latest[key] = record
    for key in filter(is_state_key, latest):
        stored = join(key, lambda part: latest[part].value() if part in latest else None)
        try:
            ts = last_row_ts(stored or b"")
        except ValueError:  # removed, or not for this release to read
            ts = 0
        parts = takewhile(latest.__contains__, (part_key(key, index) for index in count()))
        yield max(latest[part].timestamp()[1] for part in parts), key, ts


def in_commands(plant: Plant) -> Iterator[tuple[int, bytes, int]]:
    """A unit that was just wound back has no state yet to show it."""
    with TopicReader(plant.kafka, plant.topics.control) as reader:
        for record in reader.to_end():
            with suppress(BadRecord):
                if isinstance(command := decode_command(record.value()), Rewind):
                    yield record.timestamp()[1], model_key(command.model, read_unit(record.key())), 0


def in_predictions(plant: Plant) -> Iterator[tuple[int, bytes, int]]:
    with TailReader(plant.kafka, plant.topics.predictions) as reader:
        for record in reader.to_end():
            with suppress(ValueError, LookupError, TypeError):  # a stranger's record
                row = orjson.loads(record.value() or b"")
                yield record.timestamp()[1], model_key(row["model"], row["unit"]), int(row["ts"])
