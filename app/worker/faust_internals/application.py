"""The Faust application: one agent over the input topics, and one RocksDB table."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import faust
from faust.app.base import BootStrategy
from faust.tables.manager import TableManager

from app.worker.faust_internals.consumer import Driver, Round, RoundConsumer, Transport
from app.worker.faust_internals.rocksdb import PartitionStore
from app.worker.fetch import Positions

ROCKSDB_OPTIONS = {
    "driver": "rocksdict",
    # Per partition. A state is read once, and rewritten whole at each checkpoint.
    "block_cache_size": 1 << 20,
    "write_buffer_size": 4 << 20,
    "max_write_buffer_number": 2,
    "max_open_files": 64,
}


class Unparsed(faust.Schema[Any, Any]):
    """A record that fails to decode would be acknowledged and lost, so parsing is left to the pipeline."""

    def loads_key(self, app: Any, message: Any, **_: Any) -> Any:
        return message.key

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class ConsumerOnly(BootStrategy):
    enable_kafka_producer = False
    enable_web = False


class Tables(TableManager):
    """Leaves recovery to `Changelog`.

    Faust's own fences nobody, reads aborted writes, believes the local copy, stops every partition while one
    recovers, and skips records if the seek at its end is slow.
    """

    async def on_start(self) -> None:
        self._tables_finalized.set()
        self._tables_registered.set()

    def on_partitions_revoked(self, revoked: Any) -> None:
        pass

    async def on_rebalance(self, *_: Any, **__: Any) -> None:
        self.app.flow_control.resume()
        self.app.consumer.resume_flow()
        self.app.on_rebalance_end()

    async def wait_until_recovery_completed(self) -> bool:
        return False


class FaustApp(faust.App):
    BootStrategy = ConsumerOnly
    driver: Driver
    consumer_config: dict[str, Any]

    def _new_transport(self) -> Transport:
        return Transport(self.conf.broker_consumer, self, loop=self.loop)

    def on_rebalance_return(self) -> None:
        """Only feeds Faust's sensors, and warns when a rebalance has ended before it returned."""

    def _on_rebalance_when_stopped(self) -> None:
        """Faust would close the consumer from the wrong thread, before it has left the group."""


class Application:
    """Build it inside the running event loop."""

    def __init__(
        self,
        driver: Driver,
        *,
        topics: Sequence[str],
        changelog: str,
        data_dir: Path,
        consumer_config: dict[str, Any],
    ) -> None:
        app = self._app = FaustApp(
            consumer_config["group_id"],
            broker=[f"kafka://{server}" for server in consumer_config["bootstrap_servers"]],
            store="rocksdb://",
            datadir=data_dir,
            tabledir=data_dir / "tables",
            loop=asyncio.get_running_loop(),
            TableManager=Tables,
            topic_allow_declare=False,
            topic_disable_leader=True,
            table_standby_replicas=0,
            stream_wait_empty=False,
            web_enabled=False,
        )
        app.driver, app.consumer_config = driver, consumer_config
        self._driver = driver
        self._table = app.Table(
            "state",
            key_type=bytes,
            value_type=bytes,
            changelog_topic=app.topic(changelog),
            options=dict(ROCKSDB_OPTIONS),
        )
        app.agent(app.topic(*topics, schema=Unparsed(), acks=False), name="learn")(self._learn)
        app.on_partitions_revoked.connect(self._revoked)
        app.on_partitions_assigned.connect(self._assigned)

    async def _learn(self, rounds: Any) -> None:
        event: Round
        async for event in rounds:
            event.begun = True
            try:
                await self._driver.process(event.fetch)
            except Exception as error:
                # Faust would restart the agent and carry on past the records.
                self._driver.fail(error)
            finally:
                event.done.set()

    async def _revoked(self, *_: Any, **__: Any) -> None:
        await self._driver.on_revoked()

    async def _assigned(self, _: Any, /, *assigned: Any, **__: Any) -> None:
        partitions = {tp.partition for tp in assigned[0]}
        await self._driver.on_assigned(partitions, self._app.consumer_generation_id)

    @property
    def _consumer(self) -> RoundConsumer:
        consumer = self._app.consumer
        assert isinstance(consumer, RoundConsumer)
        return consumer

    async def run(self) -> None:
        """Returns or raises only if Faust stops or crashes."""
        app = self._app
        app.finalize()
        await app.start()
        await app._fetcher.start()
        await app.wait_until_stopped()

    async def stop(self) -> None:
        await self._app.stop()

    def store(self, partition: int) -> PartitionStore:
        return PartitionStore(self._table, partition)

    async def commit(self, positions: Positions) -> None:
        if positions:  # none, before any topic has been read; aiokafka would raise
            await self._consumer.commit_positions(positions)

    @property
    def heard_at(self) -> float:
        """When a broker last answered a fetch, in monotonic seconds."""
        return self._consumer.heard_at
