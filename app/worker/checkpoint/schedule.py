"""When a partition is due for a checkpoint.

A state is thousands of times the size of a sample, so checkpoints are as rare as a quick recovery allows.
"""

from dataclasses import dataclass

WORK_LIMIT_S = 10.0
IDLE_AFTER_S = 1.0
BURST_ROWS_PER_UNIT = 200
# Kafka forgets a transactional id that goes unused, by default after a week.
LONGEST_IDLE_S = 3600.0


@dataclass
class Schedule:
    every_s: float
    phase: float
    """A fraction of `every_s`, different for each partition, so that they do not all stall at once."""
    unsaved_since: float | None = None
    """When the oldest progress that no checkpoint covers was made."""
    progress_at: float = 0.0
    work_s: float = 0.0
    rows: int = 0
    idle_since: float | None = None

    def note_progress(self, now: float, rows: int, work_s: float) -> None:
        if self.unsaved_since is None:
            self.unsaved_since = now
        self.progress_at = now
        self.rows += rows
        self.work_s += work_s

    def is_due(self, now: float, units: int) -> bool:
        if self.unsaved_since is None:
            if self.idle_since is None:
                self.idle_since = now
            return now - self.idle_since >= LONGEST_IDLE_S
        slot, unsaved_slot = (int(time / self.every_s + self.phase) for time in (now, self.unsaved_since))
        burst_is_over = now - self.progress_at > IDLE_AFTER_S and self.rows >= BURST_ROWS_PER_UNIT * max(
            1, units
        )
        return slot > unsaved_slot or self.work_s > WORK_LIMIT_S or burst_is_over

    def note_checkpoint(self) -> None:
        self.unsaved_since, self.work_s, self.rows, self.idle_since = None, 0.0, 0, None
