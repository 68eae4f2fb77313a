"""The worker's aiokafka client, beside stand-in brokers of which one hangs with its connections open."""

import asyncio
import itertools
import struct
from contextlib import asynccontextmanager, suppress

import pytest
from aiokafka.errors import KafkaError
from aiokafka.protocol.admin import ApiVersionResponse_v0
from aiokafka.protocol.metadata import MetadataRequest, MetadataResponse_v1

from app.broker.ports import LOOPBACK
from app.worker.faust_internals import client as hardened

HUNG, SOUND = 1, 2
AN_HOUR_MS = 3_600_000


class Brokers:
    def __init__(self):
        self.ports, self.listed, self.hung = {}, [HUNG, SOUND], set()
        self.ignored, self.answers_after_s = asyncio.Event(), 0

    def answer(self, api_key):
        if api_key == MetadataRequest.API_KEY:
            brokers = [(node, LOOPBACK, self.ports[node], None) for node in self.listed]
            return MetadataResponse_v1(brokers, SOUND, [])
        return ApiVersionResponse_v0(0, [(MetadataRequest.API_KEY, 1, 1)])

    async def serve(self, node, reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while request := await reader.readexactly(*struct.unpack(">i", await reader.readexactly(4))):
                if node in self.hung:
                    self.ignored.set()
                    continue
                await asyncio.sleep(self.answers_after_s)
                answer = self.answer(*struct.unpack(">h", request[:2]))
                body = request[4:8] + answer.encode()
                writer.write(struct.pack(">i", len(body)) + body)
        writer.close()


@asynccontextmanager
async def cluster():
    brokers, servers = Brokers(), []
    for node in brokers.listed:
        servers.append(await asyncio.start_server(lambda *io, n=node: brokers.serve(n, *io), LOOPBACK, 0))
        brokers.ports[node] = servers[-1].sockets[0].getsockname()[1]
    addresses = [f"{LOOPBACK}:{port}" for port in brokers.ports.values()]
    client = hardened.Client(bootstrap_servers=addresses, request_timeout_ms=AN_HOUR_MS)
    try:
        async with asyncio.timeout(30):
            yield brokers, client
    finally:
        await client.close()
        for server in servers:
            server.close()


@pytest.fixture(autouse=True)
def impatient_and_unlucky(monkeypatch):
    """Every other choice of a broker, and the first, falls on the one that hangs."""
    turns = itertools.cycle([False, True])
    monkeypatch.setattr(hardened, "PATIENCE_S", 0.02)

    def shuffle(brokers):
        brokers.sort(key=lambda broker: broker != HUNG)  # addresses stay in the order given
        if brokers and next(turns):
            brokers.reverse()

    monkeypatch.setattr("aiokafka.client.random.shuffle", shuffle)


@pytest.mark.parametrize("connected", [True, False])
def test_a_request_waits_for_a_broker_just_as_long_as_kafka_lists_it(connected):
    async def run():
        async with cluster() as (brokers, client):
            await client.bootstrap()
            if connected:
                assert await client.ready(HUNG)
            brokers.hung.add(HUNG)
            request = asyncio.create_task(client.send(HUNG, MetadataRequest([])))
            for _ in range(4):
                assert await client.force_metadata_update()
            assert not request.done()
            brokers.listed.remove(HUNG)
            with pytest.raises(KafkaError) as failure:
                await request
            assert failure.value.retriable

            brokers.hung.clear()
            brokers.listed.append(HUNG)
            while client.cluster.broker_metadata(HUNG) is None:
                await client.force_metadata_update()
            assert (await client.send(HUNG, MetadataRequest([]))).controller_id == SOUND

    asyncio.run(run())


def test_connecting_to_a_hung_broker_holds_up_no_other_and_ends_when_it_is_unlisted():
    async def run():
        async with cluster() as (brokers, client):
            await client.bootstrap()
            brokers.hung.add(HUNG)
            connecting = asyncio.create_task(client.ready(HUNG))
            await brokers.ignored.wait()
            assert await client.ready(SOUND)
            brokers.listed.remove(HUNG)
            assert not await connecting

    asyncio.run(run())


def test_a_start_gets_past_a_hung_broker():
    async def run():
        async with cluster() as (brokers, client):
            brokers.hung.add(HUNG)
            await client.bootstrap()
            assert brokers.ignored.is_set()
            assert len(client.cluster.brokers()) == 2

    asyncio.run(run())


def test_brokers_that_are_all_slow_are_waited_for():
    async def run():
        async with cluster() as (brokers, client):
            await client.bootstrap()
            brokers.answers_after_s = 5 * hardened.PATIENCE_S
            assert await client.force_metadata_update()
            assert (await client.send(SOUND, MetadataRequest([]))).controller_id == SOUND

    asyncio.run(run())
