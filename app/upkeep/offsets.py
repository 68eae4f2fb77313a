"""Fit the offsets inside states, and a partition's bookmark, to the topics that they are to go on with."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress

from app.pipeline import state
from app.pipeline.reminders import Reminders
from app.pipeline.shard import DAMAGED_KEY
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant import Plant
from app.plant.blueprint import Blueprint
from app.rows.aligner import Grid
from app.rows.sample_queue import NEVER
from app.upkeep.archive import Entry, Place
from app.upkeep.editor import Edit
from app.upkeep.stored import Draft, StoredPartition, open_if_sound
from topics.records import names_of

LastCommand = tuple[int, int]
"""An offset on the control topic, and a time. A state obeys no command that is older by both."""


def lasting_offsets(
    plant: Plant, place: Place, partition: int, partitions: int, topic_ids: Mapping[str, str]
) -> dict[str, int]:
    """The exported offsets of the sample topics that are still the very same."""
    if (place.partition, place.partitions) != (partition, partitions):
        return {}
    return {
        topic: place.offsets.get(topic, 0)
        for topic in plant.sample_topics.values()
        if topic in topic_ids and place.topic_ids.get(topic) == topic_ids[topic]
    }


def plan_import(
    plant: Plant,
    partition: StoredPartition,
    partitions: int,
    topic_ids: Mapping[str, str],
    entries: Sequence[Entry],
    last_command: LastCommand,
    removed: Iterable[bytes] = (),
) -> Edit:
    """On the same topics, the partition is read again from where the export stood, for these states alone.

    `removed` are the keys of states that were removed from it.
    """
    before = partition.offsets_on(topic_ids)
    offsets, states = dict(before), dict[bytes, bytes | None]()
    starts = [
        lasting_offsets(plant, e.around.place, partition.number, partitions, topic_ids) for e in entries
    ]
    for topic, offset in (pair for start in starts for pair in start.items()):
        # A topic that a bookmark lacks is read from its beginning.
        if topic in offsets or partition.bookmark is None:
            offsets[topic] = min(offset, offsets.get(topic, offset))
    reminders = Reminders(partition.records)
    for entry, start in zip(entries, starts, strict=True):
        draft = moved(entry, start, last_command)
        skip_until(
            draft, {topic: offset for topic, offset in start.items() if offsets.get(topic, 0) < offset}
        )
        states[entry.key] = draft.to_bytes()
        states |= reminders.changes_for(entry.key, draft.monitor)
        if (replaced := partition.load(entry.key)) is not None and not open_if_sound(entry.key, replaced):
            states[DAMAGED_KEY + entry.key] = replaced
    if read_again := {topic: offset for topic, offset in before.items() if offsets[topic] < offset}:
        for key, stored in partition.states():
            if key not in states:
                with suppress(ValueError):  # damaged, and so deaf to every sample
                    # Its row time alone would not do: that may have been wound back.
                    draft = Draft(stored)
                    skip_until(draft, read_again)
                    states[key] = draft.to_bytes()
        for key in removed:
            model, unit = names_of(key)
            if model in plant.models and key not in states and key not in partition.records:
                states[key] = blank_state(Blueprint(plant, model), unit, read_again, (-1, NEVER))
    return Edit(states, offsets)


def moved(entry: Entry, same_topics: Container[str], last_command: LastCommand) -> Draft:
    draft = Draft(entry.stored)
    draft.header["last_command"] = last_command
    for name, channel in draft.channels.items():
        if channel["topic"] not in same_topics:
            channel["offset"] = channel["void_offset"] = -1
            channel["waiting"] = entry.around.waiting.get(name, channel["waiting"])
    return draft


def skip_until(draft: Draft, offsets: Mapping[str, int]) -> None:
    for channel in draft.channels.values():
        channel["void_offset"] = max(channel["void_offset"], offsets.get(channel["topic"], 0) - 1)


def blank_state(blueprint: Blueprint, unit: str, ends: Mapping[str, int], last_command: LastCommand) -> bytes:
    """That of a new unit which takes no record before these offsets."""
    draft = Draft(state.save(UnitPipeline(Grid(blueprint), unit)))
    draft.header["last_command"] = last_command
    skip_until(draft, ends)
    return draft.to_bytes()
