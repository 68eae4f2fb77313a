"""A damaged state cannot say what stands, so whoever replaces it clears what the conditions topic shows."""

from collections.abc import Collection

from app.plant import Plant
from app.upkeep.standing import publish_conditions, read_histories
from app.upkeep.stored import open_if_sound, read_partitions
from app.upkeep.topic_access import PartitionReader


def clear_if_damaged(plant: Plant, keys: Collection[bytes]) -> int:
    """Returns how many were cleared. Those of a sound state are left to its worker."""
    if not plant.has_conditions:
        return 0
    with PartitionReader(plant.kafka) as reader:
        histories = read_histories(reader, plant)
        alarmed = [key for key in keys if histories[key].standing]
        damaged = {
            key
            for partition in (read_partitions(reader, plant.topics.state) if alarmed else ())
            for key in alarmed
            if key in partition.records and not open_if_sound(key, partition.load(key) or b"")
        }
    why = "its damaged state was reset"
    clears = [record for key in sorted(damaged) for record in histories[key].clears("reset", 0, why)]
    publish_conditions(plant, clears)
    return len(clears)
