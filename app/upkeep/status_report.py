"""What each unit is doing, from Kafka alone. The result is what `brsl status --json` prints."""

import shlex
import time
from collections import defaultdict
from contextlib import suppress

from app.plant import Plant
from app.plant.blueprint import blueprints
from app.plant.silence import in_words, silence_limit_ms
from app.plant.topic_specs import check_plant_topics
from app.rows.sample_queue import NEVER
from app.upkeep.standing import Json, read_histories
from app.upkeep.stored import names_of, open_if_sound, read_partitions
from app.upkeep.topic_access import PartitionReader, parsed
from app.upkeep.unit_progress import UnitProgress
from app.upkeep.workers import Workers
from app.worker.deployment import Deployment
from brsl_engine.results import CALIBRATING, MISSING_INPUT, OFF, OK, STATUS_NAMES
from topics.errors import UserError
from topics.records import model_key

# Of each partition.
RECENT_ROWS, RECENT_LETTERS = 20_000, 10_000
RECENT_LETTERS_MS = 24 * 3_600_000
LEAST_SILENCE_MS = 60_000
STRANGE = (LookupError, TypeError, AttributeError)  # what reading a stranger's record may raise
CONDITION_FIELDS = ("kind", "channel", "ts", "onset_ts", "amount", "measure", "summary")


class StatusReport:
    def __init__(self, plant: Plant, unit: str | None) -> None:
        self._plant, self._unit = plant, unit
        self._blueprints = {each.name: each for each in blueprints(plant)}
        self._progress: dict[bytes, UnitProgress] = {}
        self._removed_ms: dict[bytes, int] = {}
        self._letters: defaultdict[str | None, dict[str, Json]] = defaultdict(dict)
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
            self._read_letters(reader)
        by_unit: dict[str, list[Json]] = {unit: [] for unit in self._letters if unit is not None}
        for key, progress in sorted(self._progress.items()):
            if key in equations:
                with suppress(*STRANGE):
                    progress.take_equation(equations[key])
            by_unit.setdefault(progress.unit, []).append(self._view(progress))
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
                {"unit": unit, "models": models, "dead_letters": self._letters_of(unit)}
                for unit, models in sorted(by_unit.items())
            ],
            "dead_letters": self._letters_of(None),
        }

    def _is_wanted(self, key: bytes) -> bool:
        model, unit = names_of(key)
        return (
            self._unit in (None, unit)
            and model in self._blueprints
            and self._blueprints[model].spec.covers(unit)
        )

    def _progress_of(self, key: bytes) -> UnitProgress:
        if key not in self._progress:
            model, unit = names_of(key)
            self._progress[key] = UnitProgress(self._blueprints[model], unit)
        return self._progress[key]

    def _read_states(self, reader: PartitionReader) -> None:
        for partition in read_partitions(reader, self._plant.topics.state):
            for key, stored in partition.states():
                if not self._is_wanted(key):
                    continue
                if (state := open_if_sound(key, stored)) is None:
                    self._progress_of(key).damaged = True
                elif not state.is_blank and state.last_row_ts >= self._progress_of(key).last_row_ts:
                    self._progress_of(key).take_state(state)
                elif state.is_blank:
                    # It was reset and wound back, or removed, so its rows until then no longer count.
                    self._removed_ms[key] = state.header["last_command"][1]

    def _read_equations(self, reader: PartitionReader) -> dict[bytes, Json]:
        equations: dict[bytes, Json] = {}
        for message in reader.whole(self._plant.topics.models):
            if self._is_wanted(key := message.key() or b""):
                if message.value() is None:
                    self._removed_ms[key] = message.timestamp()[1]
                    equations.pop(key, None)
                elif record := parsed(message, ts=int):
                    equations[key] = record
        return equations

    def _read_rows(self, reader: PartitionReader) -> None:
        only = None if self._unit is None else self._unit.encode()
        for message in reader.whole(self._plant.topics.predictions, -RECENT_ROWS):
            if only not in (None, message.key()):
                continue
            if row := parsed(message, model=str, unit=str, ts=int, status=str, outputs=dict):
                key, published_ms = model_key(row["model"], row["unit"]), message.timestamp()[1]
                if (key in self._progress or self._is_wanted(key)) and published_ms > self._removed_ms.get(
                    key, -1
                ):
                    with suppress(*STRANGE):
                        self._progress_of(key).take_row(row, published_ms)

    def _read_letters(self, reader: PartitionReader) -> None:
        removed_ms = {names_of(key)[1]: ms for key, ms in self._removed_ms.items()}
        seen = set()
        for message in reader.whole(self._plant.topics.dead_letters, -RECENT_LETTERS):
            letter, published_ms = parsed(message, id=str, reason=str, detail=str), message.timestamp()[1]
            if letter is None or letter["id"] in seen or published_ms < self._now_ms - RECENT_LETTERS_MS:
                continue
            seen.add(letter["id"])
            unit = letter["unit"] if isinstance(letter.get("unit"), str) else None
            if unit is None or (self._unit in (None, unit) and published_ms > removed_ms.get(unit, -1)):
                group = self._letters[unit].setdefault(
                    letter["reason"],
                    {"reason": letter["reason"], "count": 0, "channels": set(), "last_ts": 0},
                )
                group["count"] += 1
                group["channels"] |= {str(letter["channel"])} if letter.get("channel") else set()
                if published_ms >= group["last_ts"]:
                    group |= {"last_ts": published_ms, "fix": letter["detail"]}

    def _letters_of(self, unit: str | None) -> list[Json]:
        groups = sorted(
            self._letters.get(unit, {}).values(), key=lambda each: (-each["count"], each["reason"])
        )
        return [group | {"channels": sorted(group["channels"])} for group in groups]

    def _view(self, progress: UnitProgress) -> Json:
        blueprint, row = progress.blueprint, progress.last_row
        wanted, baseline = blueprint.settings.calibration, blueprint.spec.baseline
        status, why = self._verdict(progress)
        return {
            "model": blueprint.name,
            "status": status,
            "why": why,
            "calibration": {
                "rows": wanted if progress.calibrated else min(progress.calibration_rows, wanted),
                "wanted": wanted,
                "done": progress.calibrated,
            },
            "baseline": None
            if baseline is None
            else {
                "rows": min(progress.baseline_rows, baseline),
                "wanted": baseline,
                "done": progress.baseline_rows >= baseline,
            },
            "last_row": None
            if progress.last_row_ts == NEVER
            else {
                "ts": progress.last_row_ts,
                "status": row and row["status"],
                "published_ts": progress.published_ms,
            },
            "conditions": [
                {name: each.get(name) for name in CONDITION_FIELDS}
                for _, each in sorted(progress.conditions.items())
            ],
            "silent_channels": progress.silent_channels(),
        }

    def _verdict(self, progress: UnitProgress) -> tuple[str, str | None]:
        """The status, and why it is not predicting."""
        blueprint, row = progress.blueprint, progress.last_row or {}
        if progress.damaged:
            flags = shlex.join(["--unit", progress.unit, "--model", blueprint.name])
            return "damaged", (
                f"its stored state is damaged; run `brsl state import PLANT FILE {flags}` with a backup, "
                f"or `brsl reset PLANT {flags}`"
            )
        if progress.last_row_ts == NEVER:
            return "waiting", "it has had no row yet; check that all of its channels send samples"
        if row.get("status") == STATUS_NAMES[OFF]:
            return row["status"], f"its last row was outside `running` ({blueprint.spec.running})"
        quiet_ms = self._now_ms - max(progress.published_ms or 0, progress.last_row_ts)
        if quiet_ms > silence_limit_ms(self._plant, blueprint.name, LEAST_SILENCE_MS):
            return "silent", f"no row for {in_words(quiet_ms)}; its samples, or its worker, have stopped"
        if row.get("status") == STATUS_NAMES[MISSING_INPUT]:
            if missing := row.get("missing"):
                return row["status"], f"its last row had no good value of {', '.join(missing)}"
            terms = ", ".join(row.get("undefined", ()))
            return row["status"], f"{terms} cannot be worked out" if terms else "a lag or a term had no value"
        if not progress.calibrated:
            return STATUS_NAMES[
                CALIBRATING
            ], "each output needs enough rows with a good value of it and of every input"
        return STATUS_NAMES[OK], None
