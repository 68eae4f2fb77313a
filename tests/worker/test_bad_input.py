"""What the pipeline refuses is tested without Kafka; here it has to get through Kafka and the worker too."""

import subprocess
import sys
import time

import orjson
import pytest

from app.plant.limits import MAX_RECORD_BYTES
from tests.faults.site import Site
from tests.infra.common import ROOT
from tests.support.kafka import read_json, wait_until
from tests.worker.small_plant import START_TS, UNITS, dead_letters, predictions_through, small_history
from topics.samples import encode_sample

pytestmark = pytest.mark.slow


def test_bad_records_become_dead_letters_and_change_no_output(site):
    unit, feed = UNITS[0], site.feed
    bad = [
        ("malformed", unit, b"{", {}),
        ("malformed", unit, b"\xff\xfe", {}),
        ("malformed", unit, b"[" * 100_000, {}),
        ("malformed", unit, b'{"ts": %d, "value": NaN}' % START_TS, {}),
        ("too-large", unit, b" " * (MAX_RECORD_BYTES + 1), {}),
        ("missing-key", None, encode_sample(START_TS, 1.0), {}),
        ("tombstone", unit, None, {}),
        ("bad-time", unit, encode_sample(START_TS // 1000, 1.0), {}),
        ("future", unit, encode_sample(START_TS * 1000, 1.0), {}),
        ("wrong-partition", unit, encode_sample(START_TS, 1.0), {"partition": 1}),
        ("too-many-units", "one-too-many", encode_sample(START_TS, 1.0), {}),
    ]
    worker = site.new_worker("--max-units=4").start()
    feed.live(50)
    site.settle()
    large = feed.new_producer(**{"message.max.bytes": 2 * MAX_RECORD_BYTES})
    for _, key, value, options in bad:
        feed.put("a", key, value, large, **options)
    feed.flush(large)
    feed.live(50)
    site.dead_letters = len(bad)
    site.settle()
    letters = dead_letters(site, len(bad))
    assert sorted(letter["reason"] for letter in letters) == sorted(reason for reason, *_ in bad)
    assert {letter["source"]["topic"] for letter in letters} == {site.plant.sample_topics["a"]}
    assert worker.metric("dead_letters_total", reason="malformed") == 4


def test_the_example_producer_works_and_the_default_partitioner_cannot_be_missed(site):
    worker, address = site.new_worker().start().wait_until_ready(), site.broker.address
    for unit in UNITS:
        words = [address, site.plant.kafka.prefix, unit, "a=1", "b=2", "y=3.5"]
        subprocess.run([sys.executable, ROOT / "examples" / "producer.py", *words], check=True)
    rows = read_json(address, site.plant.topics.predictions, lambda rows: len(rows) == len(UNITS))
    assert {row["unit"]: row["outputs"]["y"]["measured"] for row in rows} == dict.fromkeys(UNITS, 3.5)
    assert orjson.loads(worker.request("/problems")[1]) == []

    usual = site.feed.new_producer(partitioner="consistent_random")
    for number in range(20):
        site.feed.put("a", f"pump-{number}", encode_sample(START_TS, 1.0), usual)
    site.feed.flush(usual)
    wait_until(lambda: worker.request("/readyz")[0] == 503)
    (problem,) = orjson.loads(worker.request("/problems")[1])
    assert "murmur2_random" in problem
    assert 'partitioner = "crc32"' in problem


def test_input_may_be_compressed_in_any_way(site):
    site.new_worker().start()
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        site.feed.producer = site.feed.new_producer(**{"compression.type": codec, "linger.ms": 500})
        site.feed.live(50)
    site.settle()
    assert site.ledger.deliveries[site.plant.topics.predictions] >= 200 * len(UNITS)


def test_only_true_silence_ends_a_grace(apache_kafka, tmp_path, prefix):
    with Site(apache_kafka, tmp_path, prefix, small_history(grace="2s")) as site:
        worker, feed = site.new_worker().start().wait_until_ready(), site.feed

        # An open transaction is not silence.
        slow = feed.new_producer(**{"transactional.id": f"{prefix}.slow"})
        slow.list_topics(timeout=60)
        slow.init_transactions(60)
        slow.begin_transaction()
        feed.put_row(0, slow, channels=["b"])
        feed.flush(slow)
        feed.put_row(0, channels=["a", "y"])
        feed.flush()
        time.sleep(3)
        slow.commit_transaction(60)
        assert {each["status"] for each in predictions_through(site, 0).values()} == {"calibrating"}

        # Nor is the worker's own absence.
        feed.put_row(1, channels=["a", "y"])
        feed.flush()
        wait_until(lambda: worker.metric("waiting_samples") or worker.metric("silent_channels"))
        worker.freeze()
        feed.put_row(1, channels=["b"])
        feed.flush()
        time.sleep(3)
        worker.thaw()
        assert {each["status"] for each in predictions_through(site, 1).values()} == {"calibrating"}

        # A dead sensor is, though its topic ends in a transaction marker. A gap of years is no trouble.
        for unit in UNITS:
            for channel in ("a", "y") if unit == UNITS[0] else ("a", "b", "y"):
                feed.put(channel, unit, encode_sample(START_TS + 10**11, 1.0))
        feed.flush()
        records = predictions_through(site, 10**8)
        assert [records[unit, 10**8].get("missing") for unit in UNITS] == [["b"], None, None, None]
        assert worker.metric("silent_channels") == 1
