from contextlib import closing

import pytest

from producers import gateway_reader
from producers.gateway_reader import GatewayReader
from tests.infra.common import admin_of, create_topic
from tests.support.kafka import wait_until
from topics.connection import KafkaSettings
from topics.publisher import Publisher


def send(settings, topic, numbers, partitions):
    with Publisher(settings) as publisher:
        for number in numbers:
            publisher.send(topic, None, b"%d" % number, partition=number % partitions)


def take(reader):
    reader.fetch()
    numbers = [int(incoming.value) for incoming in reader.due()]
    if reader.has_progress:
        reader.commit()
    return numbers


def test_a_backlog_that_waits_is_bounded_and_comes_whole(kafka, prefix, monkeypatch):
    monkeypatch.setattr(gateway_reader, "PAUSE_ABOVE_BYTES", 1000)
    settings, seen = KafkaSettings(brokers=kafka.address), []
    create_topic(kafka, prefix)
    send(settings, prefix, range(1200), partitions=1)
    with closing(GatewayReader(settings, prefix, prefix)) as reader:
        wait_until(lambda: reader.fetch() or next(reader.due(), None))
        for _ in range(3):
            reader.fetch()
        assert (
            len([seen.append(int(each.value)) for each in reader.due()]) <= gateway_reader.MESSAGES_PER_BATCH
        )
        wait_until(lambda: seen.extend(take(reader)) or len(seen) >= 1200)
    assert seen == list(range(1200))


@pytest.mark.slow
def test_of_two_that_merge_one_reads_everything_and_the_other_takes_over(apache_kafka, prefix):
    settings, admin = KafkaSettings(brokers=apache_kafka.address), admin_of(apache_kafka)
    create_topic(apache_kafka, prefix)
    seen = {GatewayReader(settings, prefix, prefix, lambda each: int(each.value)): [] for _ in range(2)}

    def read_all():
        for reader, numbers in seen.items():
            numbers += take(reader)
        return sorted(seen.values())

    def both_have_partitions():
        read_all()
        members = admin.describe_consumer_groups([prefix])[prefix].result().members
        return [len(member.assignment.topic_partitions) for member in members] == [2, 2]

    try:
        wait_until(both_have_partitions)
        send(settings, prefix, range(40), partitions=4)
        wait_until(lambda: read_all() == [[], list(range(40))])
        leader = max(seen, key=seen.get)
        del seen[leader]
        leader.close()
        send(settings, prefix, range(40, 80), partitions=4)
        wait_until(lambda: read_all() == [list(range(40, 80))])
    finally:
        for reader in seen:
            reader.close()
