"""The worker: keeps a running `Partition` for each one that the group gives it."""

import asyncio
import gc
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from app.worker.data_directory import DataDirectory
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from app.worker.faust_internals import Application
from app.worker.fetch import Fetch, Positions
from app.worker.freeze import FreezeDetector
from app.worker.options import Options
from app.worker.outputs import Outputs
from app.worker.partition import Context, Partition
from app.worker.tally import Tally

# Long enough for a worker that has lost its partitions to hear so from the group.
RETRY_AFTER_S = 2.0
HANDOVER_LIMIT_S = 20.0
# In an outage every partition fails to recover, again and again, for the one reason.
QUIET_S = 30.0
# Before looking for new samples again.
CHORES_S = 0.04
# One collection then serves all the partitions that were dropped together.
SWEEP_AFTER_S = 10.0

log = logging.getLogger("brsl.worker")


class Worker:
    def __init__(
        self, deployment: Deployment, options: Options, directory: DataDirectory, tally: Tally
    ) -> None:
        self.deployment, self.options, self.tally = deployment, options, tally
        member_name = directory.member_name(deployment.inputs)
        self.faust = Application(
            self,
            topics=deployment.inputs,
            changelog=deployment.plant.topics.state,
            data_dir=directory.path,
            consumer_config=deployment.consumer_config(member_name, options.session_timeout_s),
        )
        self._context = Context(deployment, options, self.faust, tally, self._has_room)
        self._outputs = Outputs(deployment, options.delivery_timeout_s)
        self.partitions: dict[int, Partition] = {}
        self.assigned: set[int] | None = None
        """None while the group rebalances."""
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self.round_at = time.monotonic()
        self._generation = -1
        self._stopping = False
        self._quiet_until = 0.0
        self._freeze = FreezeDetector(options.session_timeout_s * 2 / 3)
        self._unsure_until = 0.0
        self._sweep: asyncio.TimerHandle | None = None
        self._turn = asyncio.Lock()
        self._recoveries: dict[int, asyncio.Task[None]] = {}
        self._retry_at: dict[int, float] = {}
        # One thread a partition, so that a tenure's last write ends before the next one's recovery begins.
        self._threads: dict[int, ThreadPoolExecutor] = defaultdict(lambda: ThreadPoolExecutor(1))

    @property
    def running(self) -> list[Partition]:
        return [partition for partition in self.partitions.values() if partition.running]

    @property
    def _working(self) -> bool:
        if self._freeze.froze():
            # Its partitions may have moved on, and old snapshots would then be the last on the models topic.
            self._unsure_until = time.monotonic() + RETRY_AFTER_S
        unsure = self.assigned is None or time.monotonic() < self._unsure_until
        return not (unsure or self._stopping or self.failure.done())

    @property
    def busy(self) -> bool:
        return self._working and any(each.busy or each.has_chores for each in self.partitions.values())

    def _has_room(self) -> bool:
        return sum(partition.units for partition in self.partitions.values()) < self.options.max_units

    def positions(self) -> Positions:
        self.round_at = time.monotonic()
        partitions = self.running if self._working else []
        return {key: offset for partition in partitions for key, offset in partition.positions().items()}

    async def process(self, fetch: Fetch) -> None:
        """The body of the Faust agent."""
        async with self._turn:
            if not self._working:
                return
            self._start_recoveries()
            for partition in self.running:
                await self._attempt(partition, partial(partition.step, fetch))
            for partition in self.running:
                await self._attempt(partition, partition.checkpoint_if_due)
            until = time.monotonic() + CHORES_S
            while self._working and (idle := self._next_with_chores()):
                await self._attempt(idle, idle.do_chore)
                if time.monotonic() >= until:
                    break

    def _next_with_chores(self) -> Partition | None:
        """A backlog holds up any chore but live rows' news, which may be an alarm."""
        is_idle = not any(partition.busy for partition in self.running)
        waiting = [each for each in self.running if each.has_chores and (is_idle or each.shard.owes_news)]
        return max(waiting, key=lambda partition: partition.urgency, default=None)

    async def _attempt(self, partition: Partition, work: Callable[[Outputs], Awaitable[None]]) -> None:
        # Lets probes and rebalances be heard in a long round.
        await asyncio.sleep(0)
        if partition.running and self._working:
            try:
                await work(self._outputs)
            except Setback as setback:
                self._set_back(partition, setback)

    def _start_recoveries(self) -> None:
        for number in (self.assigned or set()) - self.partitions.keys():
            if time.monotonic() >= self._retry_at.get(number, 0):
                partition = self.partitions[number] = Partition(self._context, number, self._threads[number])
                self._recoveries[number] = asyncio.create_task(self._recover(partition))

    async def _recover(self, partition: Partition) -> None:
        try:
            await partition.recover()
        except Setback as setback:
            if time.monotonic() > self._quiet_until:
                self._quiet_until = time.monotonic() + QUIET_S
                log.warning("partition %d: %s; trying again", partition.number, setback)
            self._drop(partition, retry_after_s=RETRY_AFTER_S)
        except Exception as error:
            self.fail(error)

    def _set_back(self, partition: Partition, setback: Setback) -> None:
        victims = [partition]
        if self._outputs.failed:
            # The producer is shared, so any partition's outputs may be among those that failed.
            victims = self.running
            self._outputs.discard()
            self._outputs = Outputs(self.deployment, self.options.delivery_timeout_s)
        for victim in victims:
            log.warning("partition %d: %s; going back to the last checkpoint", victim.number, setback)
            self.tally.setbacks += 1
            self._drop(victim, retry_after_s=RETRY_AFTER_S)

    def _drop(self, partition: Partition, retry_after_s: float = 0.0) -> None:
        if self.partitions.get(partition.number) is partition:
            del self.partitions[partition.number]
            self._recoveries.pop(partition.number).cancel()
            self._retry_at[partition.number] = time.monotonic() + retry_after_s
            partition.close()
            self._sweep = self._sweep or asyncio.get_running_loop().call_later(SWEEP_AFTER_S, self._collect)

    def _collect(self) -> None:
        """Cycles hold a dropped partition's units and Kafka clients, and collections are rare."""
        self._sweep = None
        gc.collect()

    async def _checkpoint_all(self, limit_s: float) -> bool:
        """True if all progress is durable. A partition for which it is not is dropped."""
        saved: set[Partition] = set()
        running = self.running

        async def save(partition: Partition) -> None:
            try:
                await partition.checkpoint(self._outputs)
                saved.add(partition)
            except Setback as setback:
                if partition.running:
                    self._set_back(partition, setback)
            except Exception as error:
                self.fail(error)

        try:
            async with asyncio.timeout(limit_s), self._turn:
                if not self.failure.done():
                    await asyncio.gather(*map(save, self.running))
        except TimeoutError:
            for partition in set(self.running) - saved:
                log.warning(
                    "partition %d: no checkpoint within %g s; giving it up", partition.number, limit_s
                )
                self._drop(partition)
        return saved.issuperset(running)

    async def on_revoked(self) -> None:
        self.assigned = None
        await self._checkpoint_all(HANDOVER_LIMIT_S)

    async def on_assigned(self, partitions: set[int], generation: int) -> None:
        # After a missed generation, another worker may have had any of them in the meantime.
        kept = partitions if generation == self._generation + 1 else set()
        for partition in list(self.partitions.values()):
            if partition.number not in kept:
                self._drop(partition)
        for partition in self.running:
            partition.shard.restart_grace()
        self.assigned, self._generation = partitions, generation
        self.tally.rebalances += 1
        self._retry_at.clear()
        listed = ", ".join(map(str, sorted(partitions))) or "none (this worker is a spare)"
        log.info("assigned partitions: %s", listed)

    async def on_topics_seen(self, topic_ids: dict[str, str]) -> None:
        async with self._turn:
            for partition in self.running:
                if anew := partition.cursors.made_anew(topic_ids):
                    self._set_back(partition, Setback(f"{anew[0]} was made anew"))

    def fail(self, error: BaseException) -> None:
        """Nothing is made durable after an unexpected error: the next start takes up the last checkpoint."""
        if not self.failure.done():
            self.failure.set_result(error)

    async def stop(self, limit_s: float) -> bool:
        """True if nothing is left to do again."""
        self._stopping = True
        complete = self.failure.done() or await self._checkpoint_all(limit_s)
        for partition in list(self.partitions.values()):
            self._drop(partition)
        self._outputs.discard()
        return complete

    def join_threads(self) -> None:
        for thread in self._threads.values():
            thread.shutdown()
