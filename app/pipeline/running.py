"""A pipeline as a worker holds it, and the ways to it from the sample topics."""

from dataclasses import dataclass

from app.pipeline.unit_pipeline import UnitPipeline
from app.rows.grace import Grace
from app.rows.sample_queue import NEVER, SampleQueue
from topics.records import model_key


@dataclass(slots=True, eq=False)
class Running:
    """A pipeline, with what only a live driver needs."""

    key: bytes
    pipeline: UnitPipeline
    grace: Grace
    number: int
    """Its unit's, among those of the partition."""
    waiting_samples: int = 0
    splits_scans: bool = False
    is_seated: bool = False
    """Whether its model's scan table stands in for its queues and its grace."""
    unseated_until_ts: int = NEVER


@dataclass(slots=True, frozen=True)
class Route:
    """Where one unit's samples of one channel go."""

    channel: str
    queue: SampleQueue
    running: Running


def new_running(pipeline: UnitPipeline, number: int) -> Running:
    key = model_key(pipeline.blueprint.name, pipeline.unit)
    return Running(key, pipeline, Grace(pipeline.aligner), number)
