"""The topics that a plant needs, and their settings."""

from collections.abc import Collection

from app.plant.limits import MAX_RECORD_BYTES
from app.plant.tables import Plant
from topics.admin import TopicSpec, check_topics, ensure_topics

MEBIBYTE = 1024 * 1024
HOUR_MS = 3_600_000
# A removed unit's tombstone is what keeps its older records off the page, so it must outlast them.
TOMBSTONE_MS = 20 * 365 * 24 * HOUR_MS
# The largest batch that librdkafka sends. Kafka's default limit is a little more.
USUAL_RECORD_BYTES = 1_000_000


def plant_topics(plant: Plant) -> list[TopicSpec]:
    names = plant.topics
    # A gateway may stamp a record with its sample's old time, and retention would then delete it at once.
    samples = {"message.timestamp.type": "LogAppendTime", "max.message.bytes": MAX_RECORD_BYTES + MEBIBYTE}
    outputs = {"max.message.bytes": 8 * MEBIBYTE}
    # Kafka never compacts the segment that it is writing, which by default lasts a week or a gigabyte.
    rolled = {"segment.ms": 600_000, "segment.bytes": 64 * MEBIBYTE, "min.cleanable.dirty.ratio": 0.3}
    snapshots = {"min.compaction.lag.ms": HOUR_MS, "delete.retention.ms": TOMBSTONE_MS}
    formats = {each.gateway.topic: each.gateway.format for each in plant.channels.values() if each.gateway}
    specs = [
        TopicSpec(
            topic,
            copartitioned=True,
            foreign=topic != names.samples(channel),
            config=samples,
            gateway_format=formats.get(topic),
        )
        for channel, topic in plant.sample_topics.items()
    ]
    specs += [
        TopicSpec(names.control, copartitioned=True, config=outputs),
        TopicSpec(
            names.state,
            copartitioned=True,
            compacted=True,
            needed_bytes=USUAL_RECORD_BYTES,
            config={**outputs, **rolled},
        ),
        TopicSpec(names.predictions, config=outputs),
        TopicSpec(names.support_changes, config=outputs),
        TopicSpec(names.models, compacted=True, config={**outputs, **rolled, **snapshots}),
        TopicSpec(names.dead_letters, config=outputs),
    ]
    if plant.has_conditions:
        # A condition may stand for months, and its records are few.
        specs.append(TopicSpec(names.conditions, config=outputs | {"retention.ms": -1}, keeps_all=True))
    return list({spec.name: spec for spec in specs}.values())


def ensure_plant_topics(plant: Plant) -> int:
    """Create what is missing, and give the sample topics' partition count."""
    return ensure_topics(plant.kafka, plant_topics(plant)).partitions


def check_plant_topics(plant: Plant, only: Collection[str] | None = None) -> int:
    """The sample topics' partition count. A command that uses `only` some needs no right to the rest."""
    return check_topics(plant.kafka, [s for s in plant_topics(plant) if only is None or s.name in only])
