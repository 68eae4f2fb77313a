"""A wrong set-up gets a prompt message, and nothing that Kafka loses goes unreported."""

import orjson
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from app.plant.topic_specs import ensure_plant_topics
from app.worker.checkpoint.bookmark import BOOKMARK_KEY
from tests.faults.site import Site
from tests.support.kafka import free_port, run_brsl, wait_until, write_plant
from tests.worker.small_plant import MODEL, UNITS, dead_letters, predictions_through, small_history

pytestmark = pytest.mark.slow


def refusal(plant_file, data_dir, *flags, status=2):
    return run_brsl("worker", plant_file, "--data-dir", data_dir, "--port", 0, *flags, status=status).stderr


def learn(site, worker, rows):
    site.feed.live(rows)
    site.settle()
    worker.wait_until_saved()


def remake(site, topic, meanwhile=lambda: None):
    site.admin.delete_topics([topic])[topic].result(60)
    wait_until(lambda: topic not in site.admin.list_topics(timeout=60).topics)
    meanwhile()
    ensure_plant_topics(site.plant)
    site.feed.producer = site.feed.new_producer()


def add_partitions(site, topics):
    for answer in site.admin.create_partitions([NewPartitions(topic, 6) for topic in topics]).values():
        answer.result(60)


def test_a_missing_topic_is_named(apache_kafka, tmp_path, prefix):
    plant_file = write_plant(tmp_path, apache_kafka.address, prefix, MODEL.format(grace="5s"))
    message = refusal(plant_file, tmp_path / "data")
    assert f"{prefix}.samples.a" in message
    assert "brsl topics" in message


def test_an_unreachable_broker_is_named(tmp_path, prefix):
    address = f"127.0.0.1:{free_port()}"
    plant_file = write_plant(tmp_path, address, prefix, MODEL.format(grace="5s"))
    done = run_brsl(
        "worker", plant_file, "--data-dir", tmp_path / "data", "--port", 0, status=None, timeout=60
    )
    assert done.returncode in (1, 2)
    assert address in done.stderr


def test_two_workers_share_neither_a_data_directory_nor_a_port(site, tmp_path):
    worker = site.new_worker().start().wait_until_ready()
    assert "its own --data-dir" in refusal(site.plant_file, worker.data_dir)
    assert "its own --port" in refusal(site.plant_file, tmp_path / "other", "--port", worker.port)
    assert worker.request("/readyz") == (200, "ok\n")


def test_a_local_copy_that_is_foreign_or_damaged_is_not_believed(site, tmp_path):
    first = site.new_worker().start()
    learn(site, first, 60)
    first.stop()
    (tmp_path / "other").mkdir()
    with Site(site.broker, tmp_path / "other", f"{site.plant.kafka.prefix}x", small_history(seed=1)) as other:
        worker = other.new_worker().start()
        for _ in range(2):
            learn(other, worker, 30)
        worker.stop()
        worker.data_dir = first.data_dir
        (first.data_dir / "tables" / "state-0.db" / "CURRENT").write_text("nonsense")
        learn(other, worker.start(), 60)
        assert worker.log.count("the local copy is not in the changelog") == 3
        assert worker.log.count("the local copy is damaged") == 1


def test_partition_counts_that_differ_are_reported_and_refused(site, tmp_path):
    worker = site.new_worker().start()
    learn(site, worker, 30)
    add_partitions(site, [site.plant.topics.control])
    wait_until(lambda: "now has 6 partitions, not 4" in worker.request("/readyz")[1])
    learn(site, worker, 30)
    worker.stop()
    assert "partition counts differ" in refusal(site.plant_file, worker.data_dir)
    add_partitions(site, [*site.plant.sample_topics.values(), site.plant.topics.state])
    wait_until(
        lambda: len(site.admin.list_topics(timeout=60).topics[site.plant.topics.state].partitions) == 6
    )
    assert "were made with 4 partitions" in refusal(site.plant_file, worker.data_dir)


def test_samples_deleted_before_they_were_read_are_reported(site):
    def delete_through(offset):
        places = [TopicPartition(topic, 0, offset) for topic in site.plant.sample_topics.values()]
        for answer in site.admin.delete_records(places).values():
            answer.result(60)

    site.feed.live(20)
    delete_through(5)
    worker = site.new_worker().start()
    predictions_through(site, 19)
    assert worker.metric("losses_total") == 0, "a first start takes whatever is there"
    worker.stop()
    site.feed.live(20)
    delete_through(30)
    worker.start()
    rows = sorted(row for unit, row in predictions_through(site, 39) if unit == UNITS[0])
    assert rows == [*range(5, 20), *range(30, 40)]
    letters = dead_letters(site, 3)
    assert [letter["reason"] for letter in letters] == ["offsets-lost"] * 3
    assert all("offsets 20 to 29" in letter["detail"] for letter in letters)
    assert worker.metric("losses_total", kind="offsets") == 3


def test_a_sample_topic_made_anew_is_read_from_its_beginning(site):
    worker = site.new_worker().start()
    learn(site, worker, 20)
    worker.stop()
    remake(site, site.plant.sample_topics["a"])
    # The new topic outgrows the stored offsets, so Kafka would see nothing wrong with them.
    site.feed.live(60)
    worker.start()
    site.settle()
    assert worker.metric("losses_total", kind="topic") == 4


def test_an_emptied_changelog_is_reported_and_rebuilt_from_the_samples(site):
    worker = site.new_worker().start()
    learn(site, worker, 40)
    remake(site, site.plant.topics.state)
    wait_until(lambda: worker.metric("setbacks_total") >= 4)
    learn(site, worker, 40)
    assert "was made anew" in worker.log
    assert site.ledger.repeats >= 40 * len(UNITS)


def test_a_state_missing_from_the_changelog_is_reported(site):
    worker = site.new_worker().start()
    learn(site, worker, 40)
    worker.stop()
    site.feed.producer.produce(site.plant.topics.state, None, f"line/{UNITS[0]}", partition=0)
    site.feed.live(1)
    worker.start()
    records = predictions_through(site, 40)
    assert [records[unit, 40]["status"] for unit in UNITS[:2]] == ["calibrating", "ok"]
    assert "has lost 1 of 1 states" in worker.log


def test_a_newer_releases_changelog_is_refused_untouched(site, tmp_path):
    key, value = BOOKMARK_KEY, orjson.dumps({"version": 2})
    site.feed.producer.produce(site.plant.topics.state, value, key, partition=0)
    site.feed.live(5)
    assert "newer release" in refusal(site.plant_file, tmp_path / "data", "--checkpoint-every=0.1s", status=1)
    assert [record.value() for record in site.changelog(0) if record.key() == key] == [value]


def test_a_topic_deleted_under_a_running_worker_is_waited_for(site):
    worker = site.new_worker().start()
    learn(site, worker, 30)
    topic = site.plant.sample_topics["b"]

    def the_worker_says_so_and_does_not_make_it():
        wait_until(lambda: "is gone" in worker.request("/readyz")[1])
        assert topic not in site.admin.list_topics(timeout=60).topics

    remake(site, topic, the_worker_says_so_and_does_not_make_it)
    wait_until(lambda: worker.metric("losses_total", kind="topic") >= 4)
    site.feed.live(60)
    site.ledger.wait_for(site.history.ts[89], len(dead_letters(site, 0)), site.check_alive)
