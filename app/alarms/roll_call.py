"""Which units have stopped publishing rows, as records in the shape of conditions. No Kafka, and no clock."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from app.alarms.console import to_the_second
from app.plant import Plant
from app.plant.alarm_rules import NO_ROWS, SILENT_UNIT
from app.plant.silence import in_words, silence_limit_ms
from brsl_engine.monitoring.detector import CLEARED, RAISED

WHOLE_PLANT = ("", "all units")

Record = dict[str, Any]


class Silence(NamedTuple):
    model: str
    unit: str
    ts: int
    """Of the last row. For the whole plant, when that was published."""


@dataclass(slots=True)
class LastRow:
    ts: int
    published_ms: int
    heard_ms: int
    """By this machine's clock, so that neither another's clock nor lag in reading raises an alarm."""
    partition: int
    offset: int


class RollCall:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        asked = plant.alarms.silent_after_ms is not None
        self.limits_ms = {
            name: silence_limit_ms(plant, name)
            for name, spec in plant.models.items()
            if asked or spec.baseline is not None
        }
        # A slow model's row may close a whole period after its time.
        self.old_ms = {
            name: max(plant.alarms.historical_after_ms, limit) for name, limit in self.limits_ms.items()
        }
        self.live: dict[tuple[str, str], LastRow] = {}
        self.silent: dict[tuple[str, str], LastRow] = {}
        self.removed_ms: dict[tuple[str, str], int] = {}
        self.heard_ms = self.published_ms = self.resumed_ms = 0

    def is_live(self, model: str, unit: str) -> bool:
        return (model, unit) in self.live

    def watches(self, model: str, unit: str) -> bool:
        return model in self.limits_ms and self.plant.models[model].covers(unit)

    def restore(self, silence: Silence, partition: int, now_ms: int) -> Record:
        """The raise that an earlier run delivered."""
        self.silent[silence[:2]] = LastRow(silence.ts, silence.ts, 0, partition, -1)
        return raise_record(silence, now_ms)

    def retire(self, now_ms: int) -> list[Record]:
        """Clears for the silent units that have left the plant file."""
        gone = [key for key in self.silent if key != WHOLE_PLANT and not self.watches(*key)]
        return [self.clear(key, now_ms, "no longer watched") for key in gone]

    def remove(self, key: tuple[str, str], published_ms: int, now_ms: int) -> list[Record]:
        """`brsl state remove` was run. The unit is watched again if it publishes after that."""
        self.removed_ms[key] = published_ms
        last = self.live.get(key) or self.silent.get(key)
        if last is None or last.published_ms > published_ms:
            return []
        self.live.pop(key, None)
        return [self.clear(key, now_ms, "the unit was removed")] if key in self.silent else []

    def hear(self, key: tuple[str, str], row: LastRow, *, off: bool) -> list[Record]:
        """`key` is the row's model and unit."""
        news = []
        self.heard_ms = max(self.heard_ms, row.heard_ms)
        self.published_ms = max(self.published_ms, row.published_ms)
        if (stop := self.silent.get(WHOLE_PLANT)) and row.published_ms > stop.ts:
            self.resumed_ms = row.heard_ms
            news.append(self.clear(WHOLE_PLANT, row.heard_ms, "rows are published again"))
        if row.published_ms <= self.removed_ms.get(key, -1):
            return news
        last = self.live.get(key) or self.silent.get(key)
        if key in self.silent:
            if row.ts <= self.silent[key].ts:
                return news
            news.append(self.clear(key, row.heard_ms, "rows are published again"))
        old_ms = self.old_ms.get(key[0], 0)
        is_replayed = row.published_ms - row.ts > old_ms and (last is None or last.ts - row.ts > old_ms)
        # A replay ends, and a unit that is shut down may stop sending. A live unit's backlog is neither.
        if off or is_replayed:
            self.live.pop(key, None)
        elif last or self.watches(*key):
            self.live[key] = row
        return news

    def judge(self, now_ms: int) -> list[Record]:
        news = []
        is_alone = len({unit for _, unit in self.live}) == 1
        for key, row in list(self.live.items()):
            since_ms, limit_ms = max(row.heard_ms, self.resumed_ms), self.limits_ms[key[0]]
            if now_ms - since_ms <= limit_ms:
                continue
            others_went_on = self.heard_ms - since_ms > limit_ms / 2 or row.heard_ms < self.resumed_ms
            if others_went_on or (is_alone and WHOLE_PLANT not in self.silent):
                self.silent[key] = self.live.pop(key)
                news.append(raise_record(Silence(*key, row.ts), now_ms))
            elif WHOLE_PLANT not in self.silent:
                # One cause is one alarm, however many units it stops.
                self.silent[WHOLE_PLANT] = LastRow(self.published_ms, 0, 0, 0, -1)
                news.append(raise_record(Silence(*WHOLE_PLANT, self.published_ms), now_ms))
        return news

    def clear(self, key: tuple[str, str], now_ms: int, words: str) -> Record:
        silence = Silence(*key, self.silent.pop(key).ts)
        record = raise_record(silence, now_ms)
        summary = f"{words}, after {in_words(max(now_ms - silence.ts, 0))}"
        return record | {"id": f"{record['id']}/{CLEARED}", "state": CLEARED, "summary": summary}


def raise_record(silence: Silence, now_ms: int) -> Record:
    kind, cause = SILENT_UNIT, "its data, or the worker that has it, has stopped"
    if silence[:2] == WHOLE_PLANT:
        kind, cause = NO_ROWS, "the workers, Kafka or the plant's data have stopped"
    return {
        "id": f"{silence.model}/{silence.unit}/{silence.ts}/{kind}",
        "model": silence.model,
        "unit": silence.unit,
        "ts": now_ms,
        "kind": kind,
        "state": RAISED,
        "channel": "",
        "onset_ts": silence.ts,
        "amount": None,
        "terms": [],
        "summary": f"no row since {to_the_second(silence.ts)}; {cause}",
    }
