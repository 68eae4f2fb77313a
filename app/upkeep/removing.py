"""Forget a unit: its states, its equations and its standing conditions."""

import time

from app.pipeline.reminders import REMINDER_KEY
from app.pipeline.shard import DAMAGED_KEY
from app.plant import Plant
from app.plant.blueprint import blueprints
from app.plant.topic_specs import TOMBSTONE_MS, check_plant_topics
from app.upkeep.editor import Edit, Editor, check_layout
from app.upkeep.offsets import blank_state
from app.upkeep.standing import publish_conditions, read_histories
from app.upkeep.stored import StoredPartition, open_if_sound, read_partitions
from app.upkeep.topic_access import PartitionReader, publisher_for
from app.worker.checkpoint.parts import is_state_key
from app.worker.deployment import Deployment
from topics.admin import describe, warn
from topics.cluster import connect
from topics.connection import on_builtin_cluster
from topics.errors import RunError, UserError
from topics.records import model_key, names_of


class Removal:
    def __init__(self, plant: Plant, unit: str) -> None:
        self._plant, self._unit = plant, unit
        self._blueprints = [each for each in blueprints(plant) if each.spec.covers(unit)]
        self._deployment = Deployment(plant, check_plant_topics(plant))
        self._editor = Editor(self._deployment)
        self.keys: set[bytes] = set()
        """Of the models that had anything of the unit."""
        self.cleared = 0
        self._last_row_ts = 0

    def run(self) -> None:
        plant, editor = self._plant, self._editor
        editor.begin()
        with PartitionReader(plant.kafka) as reader:
            self._reader = reader
            holders = [
                each.number for each in read_partitions(reader, plant.topics.state) if self._note(each)
            ]
            published = {each.key(): bool(each.value()) for each in reader.whole(plant.topics.models)}
            self.keys |= {key for key, stands in published.items() if key and stands and self._owns(key)}
            self.keys |= {
                k for k, each in read_histories(reader, plant).items() if each.standing and self._owns(k)
            }
            if not self.keys:
                raise UserError(
                    f"nothing is stored of a unit {self._unit!r}. `brsl status` lists the units' names."
                )
            try:
                # First too, since the state is all that shows a young unit to a run that has to finish this.
                self._publish_tombstones()
                for number in holders:
                    editor.edit(number, self._plan)
                # Its worker may publish until it has taken up the change.
                editor.finish()
                self._clear_conditions()
                self._publish_tombstones()
            except RunError as failure:
                raise RunError(f"{failure} The removal is unfinished: run it again.") from None
        warn_if_tombstones_expire(plant)

    def _owns(self, key: bytes) -> bool:
        return is_state_key(key) and names_of(key)[1] == self._unit

    def _stored_keys(self, partition: StoredPartition) -> list[bytes]:
        return [
            key
            for key in partition.records
            if self._owns(key.removeprefix(DAMAGED_KEY).removeprefix(REMINDER_KEY))
        ]

    def _note(self, partition: StoredPartition) -> bool:
        check_layout(partition, self._deployment)
        for key in filter(self._owns, keys := self._stored_keys(partition)):
            state = open_if_sound(key, partition.load(key) or b"")
            if not (state and state.is_blank):
                self.keys.add(key)
                self._last_row_ts = max(self._last_row_ts, state.last_row_ts if state else 0)
        return bool(keys)

    def _plan(self, partition: StoredPartition) -> Edit:
        offsets, name = partition.offsets_on(self._editor.topic_ids), self._unit.encode()
        states: dict[bytes, bytes | None] = dict.fromkeys(self._stored_keys(partition))
        ends = {topic: self._reader.bounds(topic, partition.number)[1] for topic in self._deployment.inputs}
        # Records that are still to be read would bring it back. A wrapped key holds the name too.
        if any(
            name in (record.key() or b"")
            for topic in ends
            for record in self._reader.records(topic, partition.number, offsets.get(topic, 0))
        ):
            last_command = ends[self._plant.topics.control] - 1, time.time_ns() // 1_000_000
            for blueprint in self._blueprints:
                states[model_key(blueprint.name, self._unit)] = blank_state(
                    blueprint, self._unit, ends, last_command
                )
        return Edit(states, offsets)

    def _clear_conditions(self) -> None:
        clears = [
            record
            for key, history in read_histories(self._reader, self._plant).items()
            if self._owns(key)
            for record in history.clears("remove", self._last_row_ts, "the unit was removed")
        ]
        publish_conditions(self._plant, clears)
        self.cleared = len(clears)

    def _publish_tombstones(self) -> None:
        keys = self.keys | {model_key(each.name, self._unit) for each in self._blueprints}
        with publisher_for(self._plant.kafka, self._plant.topics.models) as publisher:
            for key in sorted(keys):
                publisher.send(self._plant.topics.models, key, None)


def warn_if_tombstones_expire(plant: Plant) -> None:
    topic = plant.topics.models
    configs = {} if on_builtin_cluster() else describe(connect(plant.kafka), [topic])
    if int(configs.get(topic, {}).get("delete.retention.ms") or TOMBSTONE_MS) < TOMBSTONE_MS:
        warn(
            f"the page may show the unit's old records again once {topic} drops its tombstone. Keep that "
            "with: kafka-configs.sh --bootstrap-server BROKER --alter "
            f"--topic {topic} --add-config delete.retention.ms={TOMBSTONE_MS}"
        )
