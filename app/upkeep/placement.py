"""The partition in which each imported unit's samples will come."""

import time
from collections.abc import Collection, Sequence

from app.plant import Plant
from app.upkeep.archive import Entry, Source
from app.upkeep.topic_access import PartitionReader
from topics.admin import listed
from topics.cluster import REQUEST_TIMEOUT_S
from topics.decoding.decoder import Decoder, SchemaPending
from topics.errors import RunError, UserError
from topics.keys import partition_of
from topics.samples import BadRecord

TAIL_RECORDS = 5000  # of each sample topic's partition


def place_units(
    reader: PartitionReader,
    plant: Plant,
    partitions: int,
    source: Source,
    entries: Sequence[Entry],
    units: Collection[str],
) -> dict[str, int]:
    """A key that comes wrapped is hashed with its wrapper, which only a producer's own records can show."""
    places = {entry.around.unit: entry.around.place for entry in entries}
    homes = {unit: partition_of(unit.encode(), partitions, plant.kafka.partitioner) for unit in units}
    wrapped = {
        unit
        for unit, place in places.items()
        if place.partition != partition_of(unit.encode(), place.partitions, source.partitioner)
    }
    if not wrapped and plant.kafka.schema_registry is None:
        return homes
    seen = {
        unit: partition_of(key, partitions, plant.kafka.partitioner)
        for unit, key in recent_keys(reader, plant).items()
        if unit in units
    }
    # One unit's wrapper may have hashed as its name does by chance, so none is trusted if any is wrapped.
    unseen = sorted(set(units) - seen.keys()) if wrapped else []
    if any(places[unit].partitions != partitions for unit in unseen) or (
        unseen and source.partitioner != plant.kafka.partitioner
    ):
        raise UserError(
            "this plant's keys come wrapped, so only a unit's samples show its new partition, and there are "
            f"none yet of {listed([repr(unit) for unit in unseen])}. With the workers stopped, start the "
            "producers, and then import; or choose the other units with --unit."
        )
    return homes | {unit: places[unit].partition for unit in unseen} | seen


def recent_keys(reader: PartitionReader, plant: Plant) -> dict[str, bytes]:
    """By unit, as they were sent."""
    decoder, keys = Decoder(plant.kafka.schema_registry), {}
    for topic in dict.fromkeys(plant.sample_topics.values()):
        for key, headers in {
            each.key(): each.headers() for each in reader.whole(topic, -TAIL_RECORDS)
        }.items():
            deadline = time.monotonic() + REQUEST_TIMEOUT_S
            while key:
                try:
                    keys[(decoder.key(key, headers) or b"").decode(errors="replace")] = key  # type: ignore[arg-type]
                    break
                except BadRecord:
                    break
                except SchemaPending:
                    if time.monotonic() > deadline:
                        raise RunError("the Schema Registry does not answer; nothing was changed.") from None
                    time.sleep(0.05)
    return keys
