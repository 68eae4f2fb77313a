"""An aiokafka client that goes round a broker which hangs with its connections open.

The stock one waits out the request timeout on such a broker for a fetch, for each new connection and for
the metadata that would name its successor, one after the other, while no other broker can be connected to.
That timeout cannot be short, as joining the group must fit in it.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import CloseReason
from aiokafka.errors import RequestTimedOutError

PATIENCE_S = 2.0

T = TypeVar("T")


async def first_answer(ask_any_broker: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Each try picks a broker at random. Earlier ones go on, as every broker may just be slow."""
    tries: list[asyncio.Task[T]] = []
    try:
        while True:
            tries.append(asyncio.create_task(ask_any_broker()))
            done, _ = await asyncio.wait(tries, timeout=PATIENCE_S, return_when=asyncio.FIRST_COMPLETED)
            if done:
                return done.pop().result()
    finally:
        for each in tries:
            each.cancel()
        await asyncio.gather(*tries, return_exceptions=True)


class Client(AIOKafkaClient):  # type: ignore[misc]
    _get_conn_lock = nullcontext()

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._connecting: dict[tuple[int, int], asyncio.Lock] = defaultdict(asyncio.Lock)

    async def bootstrap(self) -> None:
        await first_answer(super().bootstrap)

    async def _metadata_update(self, cluster_metadata: Any, topics: Any) -> Any:
        return await first_answer(partial(super()._metadata_update, cluster_metadata, topics))

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        async with self._connecting[node_id, group]:
            return await super()._get_conn(node_id, group=group)

    async def ready(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        with suppress(TimeoutError):
            async with self._while_in_cluster(node_id):
                return await super().ready(node_id, group=group)
        return False

    async def send(self, node_id: int, request: Any, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        with suppress(TimeoutError):
            async with self._while_in_cluster(node_id):
                return await super().send(node_id, request, group=group)
        if connection := self._conns.get((node_id, group)):
            connection.close(reason=CloseReason.CONNECTION_TIMEOUT)
        raise RequestTimedOutError

    @asynccontextmanager
    async def _while_in_cluster(self, node_id: int) -> AsyncIterator[None]:
        """Times out once Kafka has stopped listing the broker, which it does when it moves its partitions."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def look_again() -> None:
            nonlocal timer
            if self.cluster.broker_metadata(node_id) is None:
                limit.reschedule(loop.time())
            else:
                self.force_metadata_update()
                timer = loop.call_later(PATIENCE_S, look_again)

        async with asyncio.timeout(None) as limit:
            timer = loop.call_later(PATIENCE_S, look_again)
            try:
                yield
            finally:
                timer.cancel()
