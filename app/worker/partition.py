"""One tenure of one partition: from its recovery until it is given up or suffers a setback."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from app.pipeline.shard import Checkpoint, Shard
from app.worker.checkpoint.changelog import Changelog
from app.worker.checkpoint.cursors import Cursors
from app.worker.checkpoint.schedule import Schedule
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from app.worker.faust_internals import Application
from app.worker.fetch import Fetch, Positions
from app.worker.freeze import FreezeDetector
from app.worker.options import Options
from app.worker.outputs import Outputs
from app.worker.tally import Tally

STALL_S = 2.0
# A checkpoint takes its states a few at a time when no row waits; after this long, all at once.
DRAFT_LIMIT_S = 5.0
STATES_IN_A_CHORE = 16
GROUP_COMMIT_TIMEOUT_S = 3.0

log = logging.getLogger("brsl.partition")


@dataclass(frozen=True)
class Context:
    """What a worker's partitions share."""

    deployment: Deployment
    options: Options
    faust: Application
    tally: Tally
    has_room: Callable[[], bool]


class Draft(NamedTuple):
    """A checkpoint whose offsets are fixed, and whose states are being taken."""

    checkpoint: Checkpoint
    offsets: dict[str, int]
    begun_at: float


class Partition:
    """Nothing here outlives the tenure: a partition that comes back is recovered from the changelog."""

    shard: Shard
    cursors: Cursors

    def __init__(self, context: Context, number: int, thread: Executor) -> None:
        self._context, self.number, self._thread = context, number, thread
        deployment, options = context.deployment, context.options
        self._changelog = Changelog(
            deployment, number, context.faust.store(number), options.delivery_timeout_s
        )
        commands_first = sorted(deployment.inputs, key=lambda topic: topic != deployment.plant.topics.control)
        self._keys = {topic: TopicPartition(topic, number) for topic in commands_first}
        self.schedule = Schedule(options.checkpoint_every_s, number / deployment.partitions)
        self.running = False
        self.units = 0
        self._freeze = FreezeDetector(STALL_S)
        self._draft: Draft | None = None
        self._saving: asyncio.Task[None] | None = None
        self._saving_since: float | None = None
        self._saving_reset = False

    async def recover(self) -> None:
        context, loop, started_at = self._context, asyncio.get_running_loop(), time.monotonic()
        deployment = context.deployment
        survey = await loop.run_in_executor(self._thread, deployment.survey)
        if deployment.plant.topics.state in survey.missing:
            raise Setback(f"{deployment.plant.topics.state} is gone")
        recovered = await loop.run_in_executor(self._thread, self._changelog.recover)
        self.cursors = Cursors(deployment, self.number, recovered, survey, context.tally)
        self.shard = Shard(
            deployment.plant,
            partition=self.number,
            partitions=deployment.partitions,
            load=self._changelog.load,
            stored_keys=self._changelog.stored_keys(),
            scratch=context.options.data_dir / "scratch",
            stats=context.tally.stats,
            admit=self._admit,
            on_damage=self._changelog.doubt_local_copy,
        )
        self.running = True
        log.info(
            "partition %d: recovered %d states in %.1f s, reading %.1f MB of the changelog",
            self.number,
            recovered.states,
            time.monotonic() - started_at,
            recovered.bytes_read / 1e6,
        )

    def _admit(self) -> bool:
        admitted = self._context.has_room()
        self.units += admitted
        return admitted

    @property
    def _paused(self) -> bool:
        """Where a reset falls among the rows is chance, so no row follows it until it is durable."""
        return self.shard.needs_checkpoint or self._saving_reset

    @property
    def busy(self) -> bool:
        return self.running and self.shard.busy and not self._paused

    def positions(self) -> Positions:
        if not self.running or self.shard.busy or self._paused:
            return {}
        held, cursors = self.shard.topics_to_hold(), self.cursors.by_topic
        return {key: cursors[topic].position for topic, key in self._keys.items() if topic not in held}

    async def step(self, fetch: Fetch, outputs: Outputs) -> None:
        """Feed this partition's share of a round, and advance."""
        if self._saving is not None and self._saving.done():
            await self._finish_saving()
        if not self._paused:
            await self._advance(fetch, outputs)

    async def checkpoint_if_due(self, outputs: Outputs) -> None:
        now = time.monotonic()
        if not (self._draft or self._saving) and (self._paused or self.schedule.is_due(now, self.units)):
            self._begin_checkpoint()
        if self._draft and (self._paused or self.shard.busy or now - self._draft.begun_at > DRAFT_LIMIT_S):
            await self._take_states(outputs, self._draft)

    async def _advance(self, fetch: Fetch, outputs: Outputs) -> None:
        shard, cursors, started_at = self.shard, self.cursors, time.monotonic()
        interrupted, moved = self._freeze.froze(), False
        now_ms = time.time_ns() // 1_000_000
        for topic, key in self._keys.items():
            if (part := fetch.slices.get(key)) and cursors.accept(topic, part):
                shard.feed(topic, part.records, now_ms)
                interrupted |= part.after_outage
                moved |= part.end != part.start or part.moved_to is not None
        if interrupted:
            shard.restart_grace()
        outbox = shard.advance(time.monotonic(), cursors.caught_up_at)
        outbox.dead_letters += cursors.dead_letters
        cursors.dead_letters.clear()
        now = time.monotonic()
        if moved or outbox.latencies:
            self.schedule.note_progress(now, len(outbox.predictions), now - started_at)
        await outputs.send(outbox)
        observe, since_fetch = self._context.tally.latency.observe, time.monotonic() - fetch.taken_at
        for waited in outbox.latencies:
            observe(waited + since_fetch)

    @property
    def has_chores(self) -> bool:
        return self.running and (self.shard.has_chores or bool(self._draft)) and not self._paused

    @property
    def urgency(self) -> tuple[bool, bool]:
        """Of its chores: rows' news comes first, then a checkpoint, and last a baseline's fit."""
        return self.shard.owes_news, bool(self._draft)

    async def do_chore(self, outputs: Outputs) -> None:
        if self._draft and not self.shard.owes_news:
            await self._take_states(outputs, self._draft, STATES_IN_A_CHORE)
            return
        started_at, outbox = time.monotonic(), self.shard.do_chore()
        self.schedule.note_progress(time.monotonic(), 0, time.monotonic() - started_at)
        await outputs.send(outbox)

    def _begin_checkpoint(self, *, whole: bool = False) -> Draft:
        self._saving_reset = self.shard.needs_checkpoint
        checkpoint = self.shard.begin_checkpoint(whole=whole)
        self._draft = Draft(checkpoint, self.cursors.resume_offsets(checkpoint.resume), time.monotonic())
        self._saving_since = self.schedule.unsaved_since
        self.schedule.note_checkpoint()
        return self._draft

    async def _take_states(self, outputs: Outputs, draft: Draft, most: int | None = None) -> None:
        await outputs.send(self.shard.save_states(draft.checkpoint, most))
        if draft.checkpoint.is_complete:
            await self._commit(outputs, draft.checkpoint, draft.offsets)

    async def _commit(self, outputs: Outputs, checkpoint: Checkpoint, offsets: dict[str, int]) -> None:
        """The commit order. Steps 2 and 3 overlap with further rows, which the next checkpoint covers."""
        # 1. Every output so far is delivered.
        await outputs.flush()
        if not self.running:
            raise Setback("the partition was given up")

        async def save() -> None:
            # 2. The states and their offsets are in the changelog, all or none; and then in RocksDB.
            contents = checkpoint.states, offsets, dict(self.cursors.topic_ids), checkpoint.additions
            written = await asyncio.get_running_loop().run_in_executor(
                self._thread, self._changelog.write, *contents
            )
            self._saving_since = None
            self._context.tally.checkpoints += 1
            self._context.tally.changelog_bytes += written
            # 3. The group's offsets follow. Only lag monitors read them, so a failure here costs nothing.
            try:
                async with asyncio.timeout(GROUP_COMMIT_TIMEOUT_S):
                    await self._context.faust.commit({self._keys[topic]: at for topic, at in offsets.items()})
            except (KafkaError, TimeoutError) as error:
                log.debug("partition %d: the group's offsets were not committed: %r", self.number, error)

        self._draft, self._saving = None, asyncio.create_task(save())

    async def _finish_saving(self) -> None:
        if (saving := self._saving) is not None:
            await asyncio.wait([saving])
            if saving.cancelled():
                raise Setback("the partition was given up")
            saving.result()
            self._saving, self._saving_reset = None, False

    async def checkpoint(self, outputs: Outputs) -> None:
        """Make all progress durable, as whole states for the next owner, and wait until it is."""
        if self._draft:
            await self._take_states(outputs, self._draft)
        await self._finish_saving()
        if self.schedule.unsaved_since is not None or self.shard.needs_checkpoint or self.shard.has_additions:
            await self._take_states(outputs, self._begin_checkpoint(whole=True))
            await self._finish_saving()

    def unsaved_for_s(self, now: float) -> float:
        return now - (self._saving_since or self.schedule.unsaved_since or now)

    def close(self) -> None:
        if self.running:
            self.shard.close()
        self.running = False
        if self._saving is not None and not self._saving.cancel() and not self._saving.cancelled():
            self._saving.exception()  # Already reported, or of no concern now.
        self._changelog.cancel()
        self._thread.submit(self._changelog.close)
