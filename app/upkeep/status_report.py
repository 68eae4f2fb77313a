"""What each unit is doing, from Kafka alone. The result is what `brsl status --json` prints."""

import time
from contextlib import suppress

from app.plant import Plant
from app.plant.blueprint import blueprints
from app.plant.topic_specs import check_plant_topics
from app.status.model_status import model_status
from app.status.recent_letters import LETTERS_A_PARTITION, Letter, RecentLetters, by_reason
from app.upkeep.standing import Json, read_histories
from app.upkeep.stored import open_if_sound, read_partitions
from app.upkeep.stored_progress import StoredProgress
from app.upkeep.topic_access import PartitionReader, parsed
from app.upkeep.workers import Workers
from app.worker.deployment import Deployment
from topics.errors import UserError
from topics.records import model_key, names_of

ROWS_A_PARTITION = 20_000
STRANGE = (LookupError, TypeError, AttributeError, ValueError)  # what reading a stranger's record may raise


class StatusReport:
    def __init__(self, plant: Plant, unit: str | None) -> None:
        self._plant, self._unit = plant, unit
        self._blueprints = {each.name: each for each in blueprints(plant)}
        self._progress: dict[bytes, StoredProgress] = {}
        self._removed_ms: dict[bytes, int] = {}
        self._now_ms = time.time_ns() // 1_000_000

    def read(self) -> Json:
        plant, names = self._plant, self._plant.topics
        needed = {names.state, names.predictions, names.models, names.conditions, names.dead_letters}
        workers = Workers(Deployment(plant, check_plant_topics(plant, only=needed))).count()
        with PartitionReader(plant.kafka) as reader:
            self._read_states(reader)
            equations = self._read_equations(reader)
            self._read_rows(reader)
            for key, history in read_histories(reader, plant).items():
                if key in self._progress:
                    self._progress[key].take_conditions(history)
            letters = self._read_letters(reader)
        by_unit: dict[str, list[Json]] = {unit: [] for unit in letters if unit is not None}
        for key, stored in sorted(self._progress.items()):
            if key in equations:
                with suppress(*STRANGE):
                    stored.take_equation(*equations[key])
            view = model_status(
                stored.progress, stored.conditions.values(), self._now_ms, damaged=stored.damaged
            )
            by_unit.setdefault(stored.progress.unit, []).append(view)
        if self._unit is not None and not by_unit:
            covered = any(spec.covers(self._unit) for spec in plant.models.values())
            raise UserError(
                f"nothing is known of a unit {self._unit!r}. "
                + (
                    "Check its name, and that it sends samples and a worker runs."
                    if covered
                    else "It matches the `units` of no model."
                )
            )
        return {
            "ts": self._now_ms,
            "workers": workers,
            "units": [
                {"unit": unit, "models": models, "dead_letters": by_reason(letters.get(unit, []))}
                for unit, models in sorted(by_unit.items())
            ],
            "dead_letters": by_reason(letters.get(None, [])),
        }

    def _is_wanted(self, key: bytes) -> bool:
        model, unit = names_of(key)
        return (
            self._unit in (None, unit)
            and model in self._blueprints
            and self._blueprints[model].spec.covers(unit)
        )

    def _progress_of(self, key: bytes) -> StoredProgress:
        if key not in self._progress:
            model, unit = names_of(key)
            self._progress[key] = StoredProgress(self._blueprints[model], unit)
        return self._progress[key]

    def _read_states(self, reader: PartitionReader) -> None:
        for partition in read_partitions(reader, self._plant.topics.state):
            for key, stored in partition.states():
                if not self._is_wanted(key):
                    continue
                if (state := open_if_sound(key, stored)) is None:
                    self._progress_of(key).damaged = True
                elif not state.is_blank and state.last_row_ts >= self._progress_of(key).progress.saved_ts:
                    model, unit = names_of(key)
                    self._progress[key] = StoredProgress(self._blueprints[model], unit, state)
                elif state.is_blank:
                    # It was reset and wound back, or removed, so its rows until then no longer count.
                    self._removed_ms[key] = state.header["last_command"][1]

    def _read_equations(self, reader: PartitionReader) -> dict[bytes, tuple[Json, int]]:
        equations: dict[bytes, tuple[Json, int]] = {}
        for message in reader.whole(self._plant.topics.models):
            if self._is_wanted(key := message.key() or b""):
                if message.value() is None:
                    self._removed_ms[key] = message.timestamp()[1]
                    equations.pop(key, None)
                elif record := parsed(message, ts=int):
                    equations[key] = record, message.timestamp()[1]
        return equations

    def _read_rows(self, reader: PartitionReader) -> None:
        only = None if self._unit is None else self._unit.encode()
        for message in reader.whole(self._plant.topics.predictions, -ROWS_A_PARTITION):
            if only not in (None, message.key()):
                continue
            if row := parsed(message, model=str, unit=str, ts=int, status=str, outputs=dict):
                key, published_ms = model_key(row["model"], row["unit"]), message.timestamp()[1]
                if (key in self._progress or self._is_wanted(key)) and published_ms > self._removed_ms.get(
                    key, -1
                ):
                    with suppress(*STRANGE):
                        self._progress_of(key).take_row(row, published_ms)

    def _read_letters(self, reader: PartitionReader) -> dict[str | None, list[Letter]]:
        letters = RecentLetters()
        for message in reader.whole(self._plant.topics.dead_letters, -LETTERS_A_PARTITION):
            if letter := parsed(message, id=str, reason=str, detail=str):
                letters.add(letter, message.partition() or 0, message.offset() or 0, message.timestamp()[1])
        found = letters.by_unit(self._now_ms, {names_of(key)[1]: ms for key, ms in self._removed_ms.items()})
        return {unit: own for unit, own in found.items() if self._unit is None or unit in (None, self._unit)}
