"""Tell the user when replayed data is older than what a unit has already learned."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import orjson

from topics.connection import KafkaSettings
from topics.names import TopicNames
from topics.records import iso_time, model_key
from topics.samples import SampleBlock
from topics.topic_reader import TopicReader

UNITS_NAMED = 5
NO_WAY_BACK = (
    "A worker never goes back in time, so nothing is learned twice. To learn older data, "
    "give another --unit or prefix, or fit it with `brsl backtest` and then `brsl reset --from`."
)


def read_learned(settings: KafkaSettings, models: Collection[str], units: Iterable[str]) -> dict[str, int]:
    """The time of each unit's last published equation. A worker may be `snapshot_every` rows past it."""
    unit_of = {model_key(model, unit): unit for unit in units for model in models}
    with TopicReader(settings, TopicNames(settings.prefix).models) as reader:
        latest = {key: record.value() for record in reader.to_end() if (key := record.key()) in unit_of}
    learned: dict[str, int] = {}
    for key, value in latest.items():
        with suppress(ValueError, LookupError, TypeError):  # a tombstone, or a stranger's record
            unit = unit_of[key]
            learned[unit] = max(learned.get(unit, 0), int(orjson.loads(value or b"")["ts"]))
    return learned


class Overlap:
    """Counts the samples that pass through and are no newer than their unit's model."""

    def __init__(self, learned: Mapping[str, int]) -> None:
        self.learned = learned
        self.old: Counter[str] = Counter()
        self.total: Counter[str] = Counter()

    def count(self, blocks: Sequence[SampleBlock]) -> None:
        for block in blocks:
            if block.unit in self.learned:
                self.total[block.unit] += len(block.ts)
                if old := int(block.ts.searchsorted(self.learned[block.unit], "right")):
                    self.old[block.unit] += old

    def lines(self) -> Iterator[str]:
        for unit in list(self.old)[:UNITS_NAMED]:
            yield (
                f"unit {unit!r} has already learned up to {iso_time(self.learned[unit])}; "
                f"{self.old[unit]:,} of its {self.total[unit]:,} samples are older than that, or as old"
            )
        if len(self.old) > UNITS_NAMED:
            yield f"the same holds for {len(self.old) - UNITS_NAMED:,} more units"
        if self.old:
            yield NO_WAY_BACK
