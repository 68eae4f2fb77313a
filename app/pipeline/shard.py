"""Every unit of one partition, driven by records and a clock. The worker's whole view of the pipeline."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from app.pipeline.command_parts import CommandParts
from app.pipeline.control import CHECKPOINT_REQUEST, Reset, decode_command
from app.pipeline.encoding import Outbox
from app.pipeline.intake import Intake, Record
from app.pipeline.saving import Saver
from app.pipeline.silent_channels import SilentChannels
from app.pipeline.stats import Health, Stats
from app.pipeline.unit_pipeline import run_together
from app.pipeline.units import Running, Units
from app.plant import Plant
from app.rows.aligner import Rows
from app.rows.grace import BEHIND_AFTER_S, Grace
from app.rows.sample_queue import NEVER, count_waiting
from app.rows.segments import SpillFile
from app.rows.split_scans import split_scans_warning

__all__ = ["Checkpoint", "Outbox", "Shard"]

ROWS_PER_ADVANCE = 4096
# Enough to share each stage's fixed cost, and few enough that their data stays in the processor's cache.
UNITS_TOGETHER = 64
HOLD_ABOVE_SAMPLES = 200_000
PARK_ABOVE_SAMPLES = 500_000
# Before its own key, where a damaged state is kept once it has been replaced.
DAMAGED_KEY = b"/damaged/"

log = logging.getLogger("brsl.rows")


@dataclass(frozen=True)
class Checkpoint:
    """Make durable in this order: the outputs so far, then `states` and `additions`, then `resume`."""

    states: dict[bytes, bytes]
    additions: dict[bytes, bytes]
    """Each goes on the end of the state that is stored under its key."""
    resume: dict[str, int]


def wall_clock_ms() -> int:
    return time.time_ns() // 1_000_000


class Shard:
    def __init__(
        self,
        plant: Plant,
        *,
        partition: int,
        partitions: int,
        load: Callable[[bytes], bytes | None],
        scratch: Path | None,
        stats: Stats,
        admit: Callable[[], bool] = lambda: True,
        clock_ms: Callable[[], int] = wall_clock_ms,
        on_damage: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_damage` is called before a stored state is set aside, and may raise to prevent that."""
        self._control_topic = plant.topics.control
        self.topics = (*dict.fromkeys(plant.sample_topics.values()), self._control_topic)
        self.needs_checkpoint = False
        self._stats, self._clock_ms = stats, clock_ms
        self._units = Units(plant, partition, partitions, load, admit, stats, on_damage)
        self._intake = Intake(plant, partition, self._units, stats)
        self._scratch = SpillFile(scratch)
        self._commands: list[Record] = []
        self._command_parts = CommandParts()
        self._replaced: dict[bytes, bytes] = {}  # damaged states that the next checkpoint must keep
        self._next_offsets: dict[str, int] = {}
        self._ready: dict[Running, None] = {}  # may have rows to close; served in turn
        self._sleeping: set[Running] = set()  # waits for a grace to run out
        self._unsaved: set[Running] = set()
        self._saver = Saver()
        self._unfitted: dict[Running, None] = {}  # has put off fitting its baseline; oldest first
        self._silences: dict[Running, SilentChannels] = {}
        self._waiting_samples = 0
        self._started = False
        self._behind: set[str] = set()

    def feed(self, topic: str, records: Sequence[Record], now_ms: int) -> None:
        """Take records in offset order. Those that the state already holds may be fed again."""
        if not records:
            return
        if topic == self._control_topic:
            self._commands += self._command_parts.join(records, self._clock_ms())
        else:
            # A command that winds time back must come before the samples that were sent after it.
            self._obey_commands()
            self._intake.samples(topic, records, now_ms)
        self._next_offsets[topic] = records[-1].offset + 1

    @property
    def busy(self) -> bool:
        return self._started and bool(self._ready) and not self.needs_checkpoint

    def advance(self, now: float, caught_up_at: Mapping[str, float]) -> Outbox:
        """Do a bounded amount of work. `caught_up_at` is when each topic had last been fed to its end."""
        outbox = Outbox()
        self._obey_commands()
        if held := self._intake.held:
            for topic in list(held):
                self._intake.samples(topic, (), self._clock_ms())
            # What waits for its schema is a backlog, not silence.
            caught_up_at = {topic: at for topic, at in caught_up_at.items() if topic not in held}
        # A fitted model sent before a unit's first samples must be in place before they are learned.
        self._started = self._started or self._control_topic in caught_up_at
        self._behind = {t for t in self.topics if caught_up_at.get(t, -math.inf) < now - BEHIND_AFTER_S}
        fresh = self._intake.take_heard()
        self._ready.update(dict.fromkeys(fresh))
        self._ready.update({running: None for running in self._sleeping if running.grace.wake_at <= now})
        clock_ms = self._clock_ms()
        while self.busy and len(outbox.predictions) < ROWS_PER_ADVANCE:
            self._run(self._close_rows(now, clock_ms, caught_up_at), now, outbox)
        for running in self._ready.keys() & fresh:
            self._recount(running)
        if self._waiting_samples - self._scratch.parked_samples > PARK_ABOVE_SAMPLES:
            self._park()
        outbox.dead_letters, self._intake.dead_letters = self._intake.dead_letters, []
        return outbox

    def _obey_commands(self) -> None:
        for record in self._commands:
            if record.value == CHECKPOINT_REQUEST:
                self.needs_checkpoint = True
            elif self._units.may_be_commanded(record.key) and (running := self._intake.command(record)):
                if isinstance(decode_command(record.value), Reset):
                    self._stats.recalibrations["reset"] += 1
                self._unsaved.add(running)
                running.pipeline.journal = None
                if damage := self._units.damaged.pop(running, None):
                    self._replaced[DAMAGED_KEY + running.key] = damage.stored
                    running.pipeline.aligner.rewind(None)
                if running.pipeline.aligner.last_row_ts == NEVER:
                    running.grace = Grace(running.pipeline.aligner)
                    self._silences.pop(running, None)
                    self._ready[running] = None
                # Where a reset falls among the rows is chance, so it is made durable before the next row.
                self.needs_checkpoint = True
        self._commands.clear()

    def _close_rows(
        self, now: float, clock_ms: int, caught_up_at: Mapping[str, float]
    ) -> dict[Running, Rows]:
        closed, count = {}, 0
        for running in list(islice(self._ready, UNITS_TOGETHER)):
            del self._ready[running]
            aligner = running.pipeline.aligner
            if running not in self._silences:
                self._silences[running] = SilentChannels(running.pipeline)
                self._note_unfitted(running)
            through_ts = running.grace.closable_ts(now, clock_ms, caught_up_at)
            if rows := aligner.next_rows(through_ts):
                closed[running], count = rows, count + len(rows.steps)
                if aligner.last_row_ts < through_ts:
                    self._ready[running] = None
            if running.grace.wake_at < math.inf:
                self._sleeping.add(running)
            else:
                self._sleeping.discard(running)
            self._recount(running)
            if count >= ROWS_PER_ADVANCE:
                break
        return closed

    def _run(self, closed: dict[Running, Rows], now: float, outbox: Outbox) -> None:
        batches = run_together([(running.pipeline, rows) for running, rows in closed.items()])
        outbox.add_all(batches, self._stats)
        self._unsaved.update(closed)
        for running, batch in zip(closed, batches, strict=True):
            outbox.latencies.append(now - (running.grace.heard_at or now))
            self._mention_split_scans(running)
            self._silences[running].note(batch)
            self._note_unfitted(running)

    def _note_unfitted(self, running: Running) -> None:
        if (monitor := running.pipeline.watchkeeper.monitor) and monitor.behind:
            self._unfitted[running] = None
        elif running in self._unfitted:
            del self._unfitted[running]
            running.pipeline.journal = None  # or whoever opens the state would have to fit it again

    @property
    def has_chores(self) -> bool:
        return bool(self._unfitted) and not self.needs_checkpoint

    def do_chore(self) -> Outbox:
        """Fit one baseline. It takes as long as thousands of rows, so it is for when none is waiting."""
        outbox, running = Outbox(), next(iter(self._unfitted))
        outbox.add_conditions(running.pipeline.watchkeeper.catch_up(), self._stats)
        self._note_unfitted(running)
        self._unsaved.add(running)
        return outbox

    def _mention_split_scans(self, running: Running) -> None:
        pipeline = running.pipeline
        if (tolerance_ms := pipeline.aligner.better_tolerance_ms) is not None and not running.splits_scans:
            running.splits_scans, model = True, pipeline.blueprint.name
            self._stats.split_scans[model] += 1
            if self._stats.split_scans[model] == 1:
                log.warning("%s", split_scans_warning(model, pipeline.unit, tolerance_ms))

    def _recount(self, running: Running) -> None:
        waiting = count_waiting(running.pipeline.aligner.queues)
        self._waiting_samples += waiting - running.waiting_samples
        running.waiting_samples = waiting

    def _park(self) -> None:
        queues = [queue for running in self._units for queue in running.pipeline.aligner.queues]
        for queue in sorted(queues, key=lambda queue: -queue.in_memory):
            queue.park(self._scratch)
            if self._waiting_samples - self._scratch.parked_samples <= PARK_ABOVE_SAMPLES // 2:
                break

    def restart_grace(self) -> None:
        """Time lost to an outage, a freeze or a rebalance is not a channel's silence."""
        for running in self._units:
            running.grace.restart()
            self._ready[running] = None

    def topics_to_hold(self) -> set[str]:
        return self._topics_ahead().union(self._intake.held)

    def _topics_ahead(self) -> set[str]:
        """Some other topic always has a backlog to read, so this cannot deadlock."""
        if self._started and self._waiting_samples <= HOLD_ABOVE_SAMPLES:
            return set()
        sample_topics = set(self._units.routes)
        if self.busy or not self._started:
            return sample_topics
        awaited = {topic for running in self._sleeping for topic in running.grace.awaited_topics()}
        return sample_topics - awaited if awaited & self._behind else set()

    def checkpoint(self, *, whole: bool = False) -> Checkpoint:
        """The states changed since the last checkpoint, and the offsets from which a successor must read.

        With `whole`, no state is left with additions, so the successor has no row to learn again.
        """
        if self._intake.dead_letters or self._commands:
            # Fed but not yet advanced: these offsets would pass records whose outcome is not out yet.
            return Checkpoint({}, {}, {})
        waiting = [running for running in self._units if count_waiting(running.pipeline.aligner.queues)]
        self._unsaved.update(running for running in waiting if running.pipeline.aligner.has_samples_to_keep())
        self._unsaved |= self._intake.altered
        self._drop_void_offsets(waiting)
        for running in self._units if whole else ():
            if (journal := running.pipeline.journal) and (journal.spent_bytes or running in self._unsaved):
                running.pipeline.journal = None
                self._unsaved.add(running)
        states, additions = self._saver.save(self._unsaved - self._units.damaged.keys())
        states |= self._replaced
        self._replaced = {}
        self._unsaved.clear()
        self._intake.altered.clear()
        self.needs_checkpoint = False
        if self._control_topic not in self._behind:
            self._command_parts.drop_abandoned(self._clock_ms())
        return Checkpoint(states, additions, self._resume_offsets(waiting))

    @property
    def has_additions(self) -> bool:
        return any((journal := each.pipeline.journal) and journal.spent_bytes for each in self._units)

    def _resume_offsets(self, waiting: list[Running]) -> dict[str, int]:
        resume = self._next_offsets | {topic: held[0].offset for topic, held in self._intake.held.items()}
        if (offset := self._command_parts.first_offset()) is not None:
            resume[self._control_topic] = offset
        for running in waiting:
            for watch in running.grace.watches:
                if (offset := watch.queue.first_waiting_offset()) is not None:
                    resume[watch.topic] = min(resume[watch.topic], offset)
        return resume

    def _drop_void_offsets(self, waiting: list[Running]) -> None:
        """Once they cannot be read again, so that they void nothing on a topic that is made anew."""
        void = [(each, w) for each in self._units for w in each.grace.watches if w.queue.void_offset >= 0]
        resume = self._resume_offsets(waiting) if void else {}
        for running, watch in void:
            if watch.queue.void_offset < resume.get(watch.topic, 0):
                watch.queue.void_offset = -1
                self._unsaved.add(running)

    def problems(self) -> list[str]:
        return [damage.message for damage in self._units.damaged.values()]

    def health(self) -> Health:
        models = [running.pipeline.model for running in self._units if running not in self._units.damaged]
        sizes = [size for model in models if model.calibrated for size in model.support_sizes]
        silent = {
            (running.pipeline.unit, channel)
            for running, silence in self._silences.items()
            for channel in silence.names()
        }
        return Health(
            units=len(self._units.by_key),
            calibrating=sum(not model.calibrated for model in models),
            damaged=len(self._units.damaged),
            unfitted=len(self._unfitted),
            silent_channels=len(silent),
            waiting_samples=self._waiting_samples,
            support_terms=int(sum(sizes)),
            support_outputs=len(sizes),
        )

    def close(self) -> None:
        self._scratch.close()
