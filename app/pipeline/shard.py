"""Every unit of one partition, driven by records and a clock. The worker's whole view of the pipeline."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path

from app.pipeline.command_parts import CommandParts
from app.pipeline.control import CHECKPOINT_REQUEST, Reset, decode_command
from app.pipeline.encoding import Outbox
from app.pipeline.intake import Intake, Record
from app.pipeline.reminders import Reminders
from app.pipeline.row_runner import RowRunner
from app.pipeline.running import Running
from app.pipeline.saving import Checkpoint, Saver
from app.pipeline.stats import Health, Stats
from app.pipeline.units import Units
from app.plant import Plant
from app.rows.aligner import Rows
from app.rows.grace import BEHIND_AFTER_S, LIVE_ROWS, Grace
from app.rows.sample_queue import NEVER, count_waiting
from app.rows.segments import SpillFile
from topics.records import names_of

__all__ = ["Checkpoint", "Outbox", "Shard"]

ROWS_PER_ADVANCE = 4096
# Enough to share each stage's fixed cost, and few enough that their data stays in the processor's cache.
UNITS_TOGETHER = 64
HOLD_ABOVE_SAMPLES = 200_000
PARK_ABOVE_SAMPLES = 500_000
# Before its own key, where a damaged state is kept once it has been replaced.
DAMAGED_KEY = b"/damaged/"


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
        stored_keys: Iterable[bytes] = (),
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
        self._replaced: dict[bytes, bytes | None] = {}  # damaged states that the next checkpoint must keep
        self._next_offsets: dict[str, int] = {}
        self._ready: dict[Running, None] = {}  # may have rows to close; served in turn
        self._sleeping: set[Running] = set()  # waits for a grace to run out
        self._seatings = self._units.seatings.values()
        self._has_scans = False  # whether the scan tables may have further rows
        self._runner = RowRunner(stats)
        self._unsaved = self._runner.unsaved
        self._reminders = Reminders(stored_keys)
        self._saver = Saver(self._reminders)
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
        return self._started and (bool(self._ready) or self._has_scans) and not self.needs_checkpoint

    def advance(self, now: float, caught_up_at: Mapping[str, float]) -> Outbox:
        """Do a bounded amount of work. `caught_up_at` is when each topic had last been fed to its end."""
        self._obey_commands()
        if held := self._intake.held:
            for topic in list(held):
                self._intake.samples(topic, (), self._clock_ms())
            # What waits for its schema is a backlog, not silence.
            caught_up_at = {topic: at for topic, at in caught_up_at.items() if topic not in held}
        # A fitted model sent before a unit's first samples must be in place before they are learned.
        self._started = self._started or self._control_topic in caught_up_at
        self._behind = {t for t in self.topics if caught_up_at.get(t, -math.inf) < now - BEHIND_AFTER_S}
        runner = self._runner
        self._has_scans = True
        while self._has_scans and self.busy and runner.rows_in_outbox < ROWS_PER_ADVANCE:
            self._close_scans(now, caught_up_at)
        heard = self._intake.take_heard().union(*[seating.take_left() for seating in self._seatings])
        fresh = [running for running in heard if not running.is_seated]
        self._ready.update(dict.fromkeys(fresh))
        self._ready.update({running: None for running in self._sleeping if running.grace.wake_at <= now})
        clock_ms = self._clock_ms()
        while self._ready and self.busy and runner.rows_in_outbox < ROWS_PER_ADVANCE:
            runner.run(self._close_rows(now, clock_ms, caught_up_at), now)
        for running in self._ready.keys() & fresh:
            self._recount(running)
        if self._waiting_samples - self._scratch.parked_samples > PARK_ABOVE_SAMPLES:
            self._park()
        outbox = runner.take_outbox()
        outbox.dead_letters, self._intake.dead_letters = self._intake.dead_letters, []
        return outbox

    def _obey_commands(self) -> None:
        if self._commands:
            self._units.unseat_all()
            self._runner.settle_all()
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
                    running.grace, running.unseated_until_ts = Grace(running.pipeline.aligner), NEVER
                    self._runner.forget(running)
                    self._ready[running] = None
                # Where a reset falls among the rows is chance, so it is made durable before the next row.
                self.needs_checkpoint = True
        self._commands.clear()

    def _close_scans(self, now: float, caught_up_at: Mapping[str, float]) -> None:
        self._has_scans = False
        for seating in self._seatings:
            if seating.table.waiting_samples:
                units, steps, values = seating.close_rows(now, caught_up_at)
                if units:
                    self._runner.run_scans(units, steps, values)
                    self._has_scans = True

    def _close_rows(
        self, now: float, clock_ms: int, caught_up_at: Mapping[str, float]
    ) -> dict[Running, Rows]:
        closed, count = {}, 0
        for running in list(islice(self._ready, UNITS_TOGETHER)):
            del self._ready[running]
            aligner = running.pipeline.aligner
            self._runner.meet(running)
            through_ts = running.grace.closable_ts(now, clock_ms, caught_up_at)
            if rows := aligner.next_rows(through_ts):
                closed[running], count = rows, count + len(rows.steps)
                if aligner.last_row_ts < through_ts:
                    self._ready[running] = None
            if rows and len(rows.steps) <= LIVE_ROWS and running not in self._ready:
                self._units.seating_of(running).offer(running)
            if running.grace.wake_at < math.inf and not running.is_seated:
                self._sleeping.add(running)
            else:
                self._sleeping.discard(running)
            self._recount(running)
            if count >= ROWS_PER_ADVANCE:
                break
        return closed

    @property
    def owes_news(self) -> bool:
        """Whether rows that have been predicted still have events or snapshots to come."""
        return self._runner.owes_news

    @property
    def has_chores(self) -> bool:
        has_fits = bool(self._runner.unfitted or self._reminders.unheeded)
        return (self.owes_news or has_fits) and not self.needs_checkpoint

    def do_chore(self) -> Outbox:
        """For when no row is waiting."""
        if self.owes_news or self._runner.unfitted:
            self._runner.do_chore()
        else:
            _, unit = names_of(self._reminders.unheeded.pop())
            for running in self._units.open_stored(unit.encode()):
                self._runner.meet(running)
        return self._runner.take_outbox()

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
        self._units.unseat_all()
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

    def begin_checkpoint(self, *, whole: bool = False) -> Checkpoint:
        """The offsets from which a successor must read. `save_states` adds those changed since the last one.

        With `whole`, no state is left with additions, so the successor has no row to learn again.
        """
        if self._intake.dead_letters or self._commands:
            # Fed but not yet advanced: these offsets would pass records whose outcome is not out yet.
            return Checkpoint()
        waiting = [running for running in self._units if count_waiting(running.pipeline.aligner.queues)]
        keeping = {running for running in waiting if running.pipeline.aligner.has_samples_to_keep()}
        self._unsaved |= self._intake.altered | keeping
        self._drop_void_offsets(waiting)
        for running in self._units if whole else ():
            if (journal := running.pipeline.journal) and (journal.spent_bytes or running in self._unsaved):
                running.pipeline.journal = None
                self._unsaved.add(running)
        checkpoint, self._replaced = Checkpoint(states=self._replaced), {}
        changed = self._unsaved - self._units.damaged.keys()
        keeping_first = [*(changed & keeping), *(changed - keeping)]
        checkpoint.steps = self._saver.steps(keeping_first, checkpoint, self._bring_up_to_date)
        checkpoint.take_steps(len(keeping))  # so that the offsets can pass the samples that they keep
        self._unsaved.clear()
        self._intake.altered.clear()
        self.needs_checkpoint = False
        if self._control_topic not in self._behind:
            self._command_parts.drop_abandoned(self._clock_ms())
        checkpoint.resume = self._resume_offsets(waiting)
        return checkpoint

    def save_states(self, checkpoint: Checkpoint, most: int | None = None) -> Outbox:
        """Returns the records that those units still owed."""
        checkpoint.take_steps(most)
        return self._runner.take_outbox()

    def _bring_up_to_date(self, running: Running) -> None:
        self._runner.settle(running)
        self._units.seating_of(running).hand_over(running)

    @property
    def has_additions(self) -> bool:
        return any((journal := each.pipeline.journal) and journal.spent_bytes for each in self._units)

    def _resume_offsets(self, waiting: list[Running]) -> dict[str, int]:
        resume = self._next_offsets | {topic: held[0].offset for topic, held in self._intake.held.items()}
        if (offset := self._command_parts.first_offset()) is not None:
            resume[self._control_topic] = offset
        for seating in self._seatings:
            for topic, offset in seating.table.first_waiting_offsets().items():
                resume[topic] = min(resume[topic], offset)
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
        return Health(
            units=len(self._units.by_key),
            calibrating=sum(not model.calibrated for model in models),
            damaged=len(self._units.damaged),
            unfitted=len(self._runner.unfitted),
            silent_channels=len(self._runner.silent_channels()),
            waiting_samples=self._waiting_samples
            + sum(each.table.waiting_samples for each in self._seatings),
            support_terms=int(sum(sizes)),
            support_outputs=len(sizes),
        )

    def close(self) -> None:
        self._scratch.close()
