"""A Faust consumer that makes one event of each round of reading, and commits only when told to."""

import asyncio
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any, Protocol, TypeVar

import aiokafka.client
import aiokafka.consumer.consumer
from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaError
from aiokafka.protocol.metadata import MetadataRequest
from faust.transport.drivers import aiokafka as stock
from faust.types import TP
from faust.types.tuples import ConsumerMessage

from app.worker.faust_internals.client import Client
from app.worker.faust_internals.fetcher import Fetcher
from app.worker.fetch import Fetch, Positions
from topics.connection import on_builtin_cluster

IDLE_WAIT_S = 0.1
# Live samples trickle in, and a round costs about the same however few it brings.
SHORTEST_ROUND_S = 0.04
BACKLOG_RECORDS = 2000
HANDOVER_TIMEOUT_S = 1.0

T = TypeVar("T")


class Driver(Protocol):
    """The worker, as Faust's side sees it."""

    @property
    def busy(self) -> bool: ...
    def positions(self) -> Positions: ...
    async def process(self, fetch: Fetch) -> None: ...
    async def on_revoked(self) -> None: ...
    async def on_assigned(self, partitions: set[int], generation: int) -> None: ...
    def fail(self, error: BaseException) -> None: ...


class Round:
    """The value of a Faust event. The next round is not read until the agent is done with this one."""

    def __init__(self, fetch: Fetch) -> None:
        self.fetch = fetch
        self.begun = False
        self.done = asyncio.Event()


def ignore_abandoned_requests(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiokafka carries on with a commit that has timed out, and nobody is left to hear that it failed."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


class ConsumerThread(stock.AIOKafkaConsumerThread):
    reader: Fetcher

    def _create_worker_consumer(self, transport: Any) -> AIOKafkaConsumer:
        # aiokafka has no setting for this. A broker would make a deleted topic anew, with the wrong layout.
        aiokafka.client.MetadataRequest = partial(
            MetadataRequest, allow_auto_topic_creation=on_builtin_cluster()
        )
        aiokafka.consumer.consumer.AIOKafkaClient = Client
        # Faust's settings reach neither the isolation level nor the fetch's wait and size.
        app: Any = self.app
        return AIOKafkaConsumer(
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=int(IDLE_WAIT_S * 1000),
            **app.consumer_config,
        )

    async def on_start(self) -> None:
        self.thread_loop.set_exception_handler(ignore_abandoned_requests)
        await super().on_start()
        self.reader = Fetcher(self._ensure_consumer())

    async def on_thread_stop(self) -> None:
        if self._consumer is not None and self._consumer._coordinator is not None:
            # aiokafka does not let a static member leave, so its partitions would idle for a session timeout.
            self._consumer._coordinator._group_instance_id = None
        await super().on_thread_stop()

    async def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Unlike `call_thread`, this can be cancelled, and never queues behind a call that hangs."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self.thread_loop))


class RoundConsumer(stock.Consumer):
    _thread: ConsumerThread

    def _new_consumer_thread(self) -> ConsumerThread:
        return ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _drain_messages(self, fetcher: Any) -> None:
        app: Any = self.app
        driver: Driver = app.driver
        try:
            while not fetcher.should_stop:
                await self._one_round(driver)
        except asyncio.CancelledError:
            # Only a stop does this, which Faust takes for a crash if it comes during a rebalance.
            return
        except Exception as error:
            driver.fail(error)

    async def _one_round(self, driver: Driver) -> None:
        started_at = time.monotonic()
        reading = self._thread.reader.read(driver.positions(), 0 if driver.busy else IDLE_WAIT_S)
        slices = await self._thread.run(reading)
        # Faust knows of an assignment a little before it can route events of its partitions.
        if self.flow_active and not self.app.rebalancing and self._active_tps():
            await self._hand_over(Round(Fetch(slices, time.monotonic())))
            if driver.busy or sum(len(part.records) for part in slices.values()) >= BACKLOG_RECORDS:
                return
        await asyncio.sleep(started_at + SHORTEST_ROUND_S - time.monotonic())

    def _active_tps(self) -> set[TP]:
        app: Any = self.app
        return app._assignment or set()

    async def _hand_over(self, event: Round) -> None:
        tp = next(iter(self._active_tps()))
        value: Any = event
        generation = self.app.consumer_generation_id
        message = ConsumerMessage(
            tp.topic,
            tp.partition,
            0,
            time.time(),
            0,
            None,
            None,
            value,
            None,
            0,
            0,
            tp,
            generation_id=generation,
        )
        try:
            async with asyncio.timeout(HANDOVER_TIMEOUT_S):
                await self.callback(message)
                await event.done.wait()
        except TimeoutError:
            # Faust clears the stream's queue in a rebalance, so a round that has not begun may never begin.
            if event.begun:
                await event.done.wait()

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's watchdog expects an event and an acknowledgement for every record."""

    async def commit_positions(self, positions: Positions) -> None:
        await self._thread.run(self._thread._ensure_consumer().commit(positions))

    @property
    def heard_at(self) -> float:
        return self._thread.reader.heard_at


class Transport(stock.Transport):
    Consumer = RoundConsumer
