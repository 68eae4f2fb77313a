"""One test for each use of Faust's and aiokafka's private parts. Run these first when upgrading either."""

import asyncio
import gc
import struct
import time
from collections import defaultdict
from contextlib import asynccontextmanager

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c
from confluent_kafka import ConsumerGroupTopicPartitions

from app.worker.deployment import Deployment
from app.worker.faust_internals.fetcher import Fetcher, batches_of, unpack
from app.worker.fetch import Slice
from tests.worker.faust_app import new_application
from topics.errors import RunError, UserError

TRANSACTIONAL, CONTROL, GZIP = 0x10, 0x20, 0x01


def batch(first_offset, values, *, flags=0, key=None, offsets=None):
    builder = DefaultRecordBatchBuilder(2, 0, 0, 5, 0, 0, 1 << 20)
    for index, value in enumerate(values):
        builder.append(index, 0, key, value, [])
    content = bytearray(builder.build())
    struct.pack_into(">q", content, 0, first_offset)
    struct.pack_into(">hi", content, 21, flags, (offsets or len(values)) - 1)
    struct.pack_into(">I", content, 17, calc_crc32c(bytes(content[21:])))
    return bytes(content)


def unpacked(batches, start=0, aborted=(), max_bytes=1 << 20):
    records = batches_of(b"".join(batches))
    fetched = PartitionRecords(
        TopicPartition("t", 0), records, aborted, start, None, None, True, READ_COMMITTED
    )
    part = Slice(start, start)
    more = unpack(fetched, part, max_bytes)
    return [record.value for record in part.records], part, more


def test_unpacking_starts_inside_a_batch_and_stops_at_its_budget():
    values, part, more = unpacked([batch(0, [b"a", b"b"]), batch(2, [b"c"])], start=1, max_bytes=1)
    assert (values, part.end, more) == ([b"b"], 2, True)


def test_unpacking_passes_aborted_records_and_markers_even_empty_ones():
    batches = [
        batch(0, [b"aborted"], flags=TRANSACTIONAL),
        batch(1, [b""], flags=TRANSACTIONAL | CONTROL, key=struct.pack(">hh", 0, 0)),
        batch(2, [b"kept"], flags=TRANSACTIONAL),
        batch(3, [], flags=TRANSACTIONAL | CONTROL, offsets=1),
    ]
    values, part, more = unpacked(batches, aborted=[(5, 0)])
    assert (values, part.end, more) == ([b"kept"], 4, False)


def test_a_batch_that_cannot_be_unpacked_is_reported_and_passed():
    values, part, _ = unpacked([batch(0, [b"not", b"gzip"], flags=GZIP), batch(2, [b"sound"])])
    assert (values, part.end) == ([b"sound"], 3)
    assert [(offset, why[:14]) for offset, why in part.unreadable] == [(0, "offsets 0 to 1")]


@pytest.mark.parametrize("codec", [0, GZIP])
@pytest.mark.parametrize("magic", [0, 1])
def test_the_old_message_formats_are_read(magic, codec):
    builder = LegacyRecordBatchBuilder(magic, codec, 1 << 20)
    for offset, value in enumerate([b"a", b"b", b"c"]):
        builder.append(offset, 0, None, value)
    old = bytearray(builder.build())
    if codec:
        struct.pack_into(">q", old, 0, 2)  # a broker gives the wrapper its last record's offset
    values, part, more = unpacked([bytes(old), batch(3, [b"d"])], start=1)
    assert (values, part.end, more) == ([b"b", b"c", b"d"], 4, False)


def test_a_batch_damaged_on_its_way_is_read_again():
    values, part, more = unpacked([batch(0, [b"a"]), batch(1, [b"good"]).replace(b"good", b"evil")])
    assert (values, part.end, more, part.unreadable) == ([b"a"], 1, False, [])


@asynccontextmanager
async def reading(site):
    """A reader of one partition that holds ten records."""
    site.feed.live(10)
    consumer = AIOKafkaConsumer(
        site.plant.sample_topics["a"],
        bootstrap_servers=site.broker.address,
        group_id=site.plant.kafka.prefix,
        auto_offset_reset="none",
        enable_auto_commit=False,
        fetch_max_wait_ms=20,
    )
    async with consumer, asyncio.timeout(60):
        reader, tp = Fetcher(consumer), TopicPartition(site.plant.sample_topics["a"], 0)

        async def read_until(offset, wanted):
            while not ((part := (await reader.read({tp: offset}, 0.05)).get(tp)) and wanted(part)):
                await asyncio.sleep(0.01)
            return part

        yield consumer, read_until


def test_the_reader_reads_from_wherever_it_is_told(site):
    async def check():
        async with reading(site) as (_, read_until):
            for offset in (0, 0, 7, 3):
                part = await read_until(offset, lambda part: part.records)
                assert [record.offset for record in part.records] == list(range(offset, 10))
            assert (await read_until(99, lambda part: part.moved_to is not None)).moved_to == 0

    asyncio.run(check())


def test_a_fetched_buffer_is_freed_without_the_garbage_collector(site):
    async def check():
        async with reading(site) as (_, read_until):
            await read_until(0, lambda part: part.records)
            await read_until(10, lambda part: part.caught_up_at)
            held = [each for each in gc.get_objects() if type(each) is PartitionRecords]
            assert [each for each in held if each._tp == (site.plant.sample_topics["a"], 0)] == []

    gc.disable()
    try:
        asyncio.run(check())
    finally:
        gc.enable()


def test_being_caught_up_rests_on_the_brokers_word(site):
    async def check():
        async with reading(site) as (consumer, read_until):
            await read_until(10, lambda part: part.caught_up_at)
            send = consumer._client.send

            async def refuse(*_, **__):
                raise errors.NodeNotReadyError

            consumer._client.send, outage_at = refuse, time.monotonic()
            part = await read_until(10, lambda _: time.monotonic() > outage_at + 0.5)
            assert part.caught_up_at < outage_at
            consumer._client.send = send
            assert (await read_until(10, lambda part: part.after_outage)).caught_up_at > outage_at + 0.5
            # It can also be closed in an outage.
            consumer._client.send, outage_at = refuse, time.monotonic()
            await read_until(10, lambda _: time.monotonic() > outage_at + 0.2)

    asyncio.run(check())


def test_the_consumers_errors_are_collected(site):
    async def check():
        async with reading(site) as (consumer, read_until):
            coordinator = consumer._coordinator
            generation, coordinator._pending_exception = coordinator.generation, errors.KafkaError("passing")
            await read_until(0, lambda _: coordinator.generation > generation)
            coordinator._pending_exception = errors.GroupAuthorizationFailedError()
            with pytest.raises(UserError, match="grant it Read"):
                await read_until(0, lambda _: False)
            consumer._fetcher._fetch_task.cancel()
            with pytest.raises(RunError, match="consumer stopped"):
                await read_until(0, lambda _: False)

    asyncio.run(check())


class Recorder:
    """Stands where the worker does, and fails once."""

    busy = False

    def __init__(self, topic):
        self.wanted, self.topic = {}, topic
        self.offsets, self.failures, self.generations = defaultdict(list), [], []

    def positions(self):
        return dict(self.wanted)

    async def process(self, fetch):
        if not self.failures and any(part.records for part in fetch.slices.values()):
            raise ZeroDivisionError
        for tp, part in fetch.slices.items():
            self.offsets[tp.partition] += [record.offset for record in part.records]
            self.wanted[tp] = part.end

    async def on_revoked(self):
        self.wanted = {}

    async def on_assigned(self, partitions, generation):
        self.wanted = {TopicPartition(self.topic, partition): 0 for partition in partitions}
        self.generations.append(generation)

    def fail(self, error):
        self.failures.append(error)


def test_the_agent_gets_whole_rounds_loses_none_to_an_error_and_commits_only_when_told(
    site, tmp_path, caplog
):
    deployment, topic = Deployment(site.plant, site.partitions), site.plant.sample_topics["a"]
    driver, group = Recorder(topic), deployment.group
    site.feed.live(10)

    async def check():
        application = await new_application(driver, deployment, tmp_path)
        route = application._app.topics.on_partitions_assigned

        async def route_late(assigned):
            await asyncio.sleep(0.3)
            await route(assigned)

        application._app.topics.on_partitions_assigned = route_late
        running = asyncio.create_task(application.run())
        async with asyncio.timeout(60):
            while sum(map(len, driver.offsets.values())) < 40:
                await asyncio.sleep(0.05)
            await application.commit({})  # as a checkpoint does before any topic has been read
            await application.commit({TopicPartition(topic, 2): 3})
            application._app.rebalancing = True
            await application.stop()
            await running

    asyncio.run(check())
    assert "Crashed" not in caplog.text, "a stop during a rebalance is no crash"
    assert driver.offsets == {partition: list(range(10)) for partition in range(4)}
    assert ([type(error) for error in driver.failures], driver.generations) == ([ZeroDivisionError], [1])
    committed = site.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])[group].result(
        60
    )
    assert [(each.partition, each.offset) for each in committed.topic_partitions] == [(2, 3)]
    assert not site.admin.describe_consumer_groups([group])[group].result(60).members, "a static member left"


def test_the_store_is_the_faust_tables_own(site, tmp_path):
    async def check():
        application = await new_application(None, Deployment(site.plant, site.partitions), tmp_path)
        store, table = application.store(2), application._table
        store.apply({b"kept": b"1", b"gone": b"2"}, 5)
        store.apply({b"gone": None}, 9)
        store.close()
        store.open()
        assert (store.stored_keys(), store.offset) == ({b"kept"}, 9)
        assert table[b"kept"] == b"1"
        assert table.persisted_offset(TopicPartition(site.plant.topics.state, 2)) == 9
        store.clear()
        assert (store.get(b"kept"), store.offset) == (None, None)
        store.close()

    asyncio.run(check())
