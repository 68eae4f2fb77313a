"""Counts of what the pipeline did since the process started."""

from collections import Counter
from dataclasses import dataclass, field

from app.pipeline.letter_log import LetterLog
from app.pipeline.strays import Strays


@dataclass
class Stats:
    """Every counter's key comes from a fixed set or from the plant file, so each may label a metric."""

    samples: int = 0
    rows: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By model and status."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Samples, by `repeated`, `too-old` or `already-in-state`; and records, by `no-model`."""
    dead_letters: Counter[str] = field(default_factory=Counter)
    """By reason."""
    changes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By model and kind."""
    conditions: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """By model, kind and state."""
    scored: Counter[str] = field(default_factory=Counter)
    """Measured values that had a prediction, by model."""
    covered: Counter[str] = field(default_factory=Counter)
    """Those of `scored` that fell inside their interval."""
    recalibrations: Counter[str] = field(default_factory=Counter)
    """By `reset` or `plant-file`."""
    split_scans: Counter[str] = field(default_factory=Counter)
    """Units whose scans were seen to be split between rows, by model."""
    strays: Strays = field(default_factory=Strays)
    letter_log: LetterLog = field(default_factory=LetterLog)


@dataclass(frozen=True)
class Health:
    units: int
    calibrating: int
    damaged: int
    """Models whose stored state was set aside."""
    unfitted: int
    """Models whose finished baseline waits to be fitted."""
    silent_channels: int
    waiting_samples: int
    support_terms: int
    support_outputs: int
    """The outputs that `support_terms` is summed over, for a mean."""
