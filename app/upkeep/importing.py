"""Put exported states into a deployment. Every check comes before the first write."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from app.plant import Plant
from app.plant.topic_specs import check_plant_topics
from app.upkeep.archive import Entry, read_archive
from app.upkeep.edit_costs import EditCosts
from app.upkeep.editor import Edit, Editor, check_layout
from app.upkeep.offsets import lasting_offsets, plan_import
from app.upkeep.placement import place_units
from app.upkeep.standing import publish_conditions, read_histories
from app.upkeep.stored import Draft, StoredPartition, open_if_sound, read_partitions, whose
from app.upkeep.topic_access import PartitionReader, publisher_for
from app.worker.deployment import Deployment
from topics.admin import listed, warn
from topics.errors import RunError, UserError
from topics.keys import partition_of
from topics.records import names_of


class Import:
    def __init__(
        self, plant: Plant, path: Path, units: Collection[str], model: str | None, *, replace: bool
    ) -> None:
        self._plant, self._path, self._replace = plant, path, replace
        self._source, self._all = read_archive(path)
        self.entries = {entry.key: entry for entry in self._usable(self._chosen(units, model))}
        self._replaced: dict[bytes, int] = {}
        """For each sound state that is in the way, when its last command was given."""

    def _chosen(self, units: Collection[str], model: str | None) -> list[Entry]:
        chosen = [each for each in self._all if model in (None, each.around.model)]
        if not chosen:
            raise UserError(f"{self._path} has no state of a model {model!r}. Check --model.")
        if absent := sorted(set(units) - {each.around.unit for each in chosen}):
            raise UserError(f"{self._path} has no state of unit {absent[0]!r}. Check --unit.")
        return [each for each in chosen if not units or each.around.unit in units]

    def _usable(self, entries: list[Entry]) -> list[Entry]:
        costs, usable = EditCosts(self._plant), []
        for entry in entries:
            if (state := open_if_sound(entry.key, entry.stored)) is None:
                raise UserError(
                    f"the state of {whose(entry.key)} in {self._path} is damaged. Use another copy."
                )
            if costs.add(state):
                usable.append(entry)
        if not costs.kept_models:
            raise UserError(
                "\n".join([f"no state in {self._path} fits the plant file:", *costs.lines()])
                + "\nImport with the models that it was exported with, and edit them afterwards."
            )
        for line in costs.lines():
            warn(line)
        return usable

    def run(self) -> None:
        plant = self._plant
        self._deployment = deployment = Deployment(plant, check_plant_topics(plant))
        self._editor = editor = Editor(deployment)
        with PartitionReader(plant.kafka) as reader:
            self._reader = reader
            # Which keys are wrapped shows best in the whole file.
            chosen = {entry.around.unit for entry in self.entries.values()}
            self._homes = place_units(reader, plant, deployment.partitions, self._source, self._all, chosen)
            self._removed = self._removed_keys()
            self._holders(read_partitions(reader, plant.topics.state))
            editor.begin()
            holders = self._holders(read_partitions(reader, plant.topics.state))
            try:
                # First, so that no worker's news of a condition can come before its raise.
                self._announce()
                for number in sorted({*self._homes.values(), *holders}):
                    editor.edit(number, self._plan)
            except (RunError, UserError) as failure:
                raise RunError(f"{failure} The import is unfinished: run it again with --replace.") from None
        editor.finish()

    def _removed_keys(self) -> defaultdict[int, list[bytes]]:
        """By partition."""
        plant, removed = self._plant, defaultdict(list)
        published = {each.key(): bool(each.value()) for each in self._reader.whole(plant.topics.models)}
        for key, stands in published.items():
            if key and not stands:
                unit = names_of(key)[1].encode()
                removed[partition_of(unit, self._deployment.partitions, plant.kafka.partitioner)].append(key)
        return removed

    def _holders(self, partitions: Iterable[StoredPartition]) -> set[int]:
        """The partitions that have a state under one of the keys. Refuses a clash."""
        holders = set()
        for partition in partitions:
            check_layout(partition, self._deployment)
            for key in self.entries.keys() & partition.records.keys():
                holders.add(partition.number)
                if (state := open_if_sound(key, partition.load(key) or b"")) and not state.is_blank:
                    self._replaced[key] = state.header["last_command"][1]
        if self._replaced and not self._replace:
            names = listed([whose(key) for key in sorted(self._replaced)])
            raise UserError(
                f"{self._plant.topics.state} already has a state for {names}. Choose others with --unit and "
                "--model, use a new prefix, or give --replace to overwrite what they have learned."
            )
        return holders

    def _plan(self, partition: StoredPartition) -> Edit:
        self._holders([partition])
        here = [each for each in self.entries.values() if self._homes[each.around.unit] == partition.number]
        _, control_end = self._reader.bounds(self._plant.topics.control, partition.number)
        # A reset that was sent before the import, and is still unread, must not undo it.
        last_command = control_end - 1, time.time_ns() // 1_000_000
        partitions, removed = self._deployment.partitions, self._removed[partition.number]
        edit = plan_import(
            self._plant, partition, partitions, self._editor.topic_ids, here, last_command, removed
        )
        for key in (self.entries.keys() & partition.records.keys()) - {each.key for each in here}:
            edit.states[key] = None
        return edit

    def _announce(self) -> None:
        """The page and the alarms know of a unit only through the output topics."""
        plant, histories, news = self._plant, read_histories(self._reader, self._plant), []
        for key, entry in self.entries.items():
            around = entry.around
            lasting = lasting_offsets(
                plant,
                around.place,
                self._homes[around.unit],
                self._deployment.partitions,
                self._editor.topic_ids,
            )
            retraced = bool(lasting) and self._replaced.get(key, 0) <= self._source.exported_ms
            last_row_ts = Draft(entry.stored).header["last_row_ts"]
            news += histories[key].to_match(around.conditions, last_row_ts, retraced=retraced)
        publish_conditions(plant, news)
        with publisher_for(plant.kafka, plant.topics.models) as publisher:
            for key, entry in self.entries.items():
                if entry.around.equation:
                    publisher.send(plant.topics.models, key, entry.around.equation.encode())
