"""The worker's own counts, beside the pipeline's `Stats`."""

from collections import Counter
from dataclasses import dataclass, field

from prometheus_client import Histogram

from app.pipeline.stats import Stats

LATENCY_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
LOSSES = ("offsets", "topic", "state", "group")
DROP_REASONS = ("repeated", "too-old", "already-in-state", "no-model")
RECALIBRATION_CAUSES = ("reset", "plant-file")
DEAD_LETTER_REASONS = (
    *("malformed", "tombstone", "too-large", "missing-key", "bad-key"),
    *("bad-time", "future", "bad-value", "bad-quality", "late", "conflict"),
    *("wrong-partition", "too-many-units", "damaged-state", "bad-command", "unreadable", "offsets-lost"),
    *("unknown-schema", "bad-schema", "no-birth"),
)


def latency_histogram() -> Histogram:
    about = "From fetching a row's last sample to handing its prediction to the producer."
    return Histogram("brsl_latency_seconds", about, buckets=LATENCY_BUCKETS_S, registry=None)


@dataclass
class Tally:
    stats: Stats = field(default_factory=Stats)
    latency: Histogram = field(default_factory=latency_histogram)
    checkpoints: int = 0
    changelog_bytes: int = 0
    setbacks: int = 0
    rebalances: int = 0
    losses: Counter[str] = field(default_factory=Counter)
    """What Kafka turned out not to hold any more, by one of LOSSES."""
