import socket
import threading

import pytest
from confluent_kafka.admin import ConfigResource, ResourceType

from app.broker import BuiltinCluster, free_port
from app.plant import load_plant, parse_plant
from app.plant.limits import MAX_RECORD_BYTES, PART_BYTES
from app.plant.topic_specs import check_plant_topics, ensure_plant_topics
from tests.infra.common import SMALL_MODEL, admin_of, create_topic
from tests.support.kafka import read_topic, run_brsl, write_plant
from topics import admin as topic_admin
from topics import cluster
from topics.admin import TopicSpec, ensure_topics
from topics.connection import KafkaSettings
from topics.errors import RunError, UserError
from topics.keys import partition_of
from topics.publisher import Publisher


@pytest.fixture
def plant_with(apache_kafka, tmp_path, prefix):
    return lambda text="": load_plant(write_plant(tmp_path, apache_kafka.address, prefix, text + SMALL_MODEL))


def topics_under(kafka, prefix):
    listed = admin_of(kafka).list_topics(timeout=30).topics
    return {
        name.removeprefix(prefix): len(listed[name].partitions) for name in listed if name.startswith(prefix)
    }


def setting(kafka, topic, key):
    admin = admin_of(kafka)
    (answer,) = admin.describe_configs([ConfigResource(ResourceType.TOPIC, topic)]).values()
    return answer.result()[key].value


def test_topics_are_created_once_and_then_only_checked(apache_kafka, tmp_path, prefix):
    plant = write_plant(tmp_path, apache_kafka.address, prefix, "partitions = 2" + SMALL_MODEL)
    missing = run_brsl("topics", plant, "--check", status=2)
    assert f"no topic {prefix}.samples.fuel" in missing.stderr
    assert "Run `brsl topics`" in missing.stderr
    assert topics_under(apache_kafka, prefix) == {}

    assert run_brsl("topics", plant).stdout.count("created") == 9
    assert run_brsl("topics", plant).stdout.count("checked") == 9
    names = ["control", "state", "predictions", "support-changes", "models", "dead-letters"]
    names += ["samples.fuel", "samples.air", "samples.pressure"]
    assert topics_under(apache_kafka, prefix + ".") == dict.fromkeys(names, 2)
    assert setting(apache_kafka, f"{prefix}.samples.air", "message.timestamp.type") == "LogAppendTime"
    assert setting(apache_kafka, f"{prefix}.models", "cleanup.policy") == "compact"
    for name, largest in (
        ("state", PART_BYTES),
        ("control", PART_BYTES),
        ("samples.air", MAX_RECORD_BYTES),
    ):
        assert int(setting(apache_kafka, f"{prefix}.{name}", "max.message.bytes")) > largest


def test_a_broker_that_has_yet_to_hear_of_a_topic_is_asked_again(
    apache_kafka, plant_with, prefix, monkeypatch
):
    connected, topic = cluster.connect(plant_with().kafka), f"{prefix}.late"
    with monkeypatch.context() as impatient:
        impatient.setattr(topic_admin, "REQUEST_TIMEOUT_S", 2)
        with pytest.raises(RunError, match=f"cannot read the settings of the topic {topic}"):
            topic_admin.describe(connected, [topic])
    creating = threading.Timer(0.5, create_topic, (apache_kafka, topic, 1), {"cleanup_policy": "compact"})
    creating.start()
    assert topic_admin.describe(connected, [topic])[topic]["cleanup.policy"] == "compact"
    creating.join()


@pytest.mark.parametrize(
    ("name", "config", "fix"),
    [
        ("samples.air", {"cleanup_policy": "compact"}, "cleanup.policy=delete"),
        ("models", {"cleanup_policy": "delete"}, "cleanup.policy=compact"),
        ("state", {"cleanup_policy": "compact,delete", "max_message_bytes": 10**8}, "cleanup.policy=compact"),
        ("state", {"cleanup_policy": "compact", "max_message_bytes": 500_000}, "max.message.bytes="),
    ],
)
def test_a_topic_that_would_lose_data_is_refused_before_any_is_made(
    apache_kafka, plant_with, prefix, name, config, fix
):
    create_topic(apache_kafka, f"{prefix}.{name}", 1, **config)
    with pytest.raises(UserError, match=f"--topic {prefix}.{name} --add-config {fix}"):
        ensure_plant_topics(plant_with())
    assert len(topics_under(apache_kafka, prefix)) == 1


def test_a_setting_that_the_cluster_refuses_is_left_out_and_the_others_are_kept(apache_kafka, prefix, capsys):
    config = {"segment.bytes": 1, "segment.ms": 600_000, "retention.ms": -2}
    specs = [
        TopicSpec(f"{prefix}.state", compacted=True, config=config),
        TopicSpec(f"{prefix}.conditions", config=config, keeps_all=True),
        TopicSpec(f"{prefix}.plain"),
    ]
    assert len(ensure_topics(KafkaSettings(brokers=apache_kafka.address, partitions=1), specs).created) == 3
    assert setting(apache_kafka, f"{prefix}.state", "cleanup.policy") == "compact"
    assert setting(apache_kafka, f"{prefix}.state", "segment.ms") == "600000"
    retention, segment, consequence = capsys.readouterr().err.splitlines()
    assert "refused retention.ms" in retention
    assert f"refused segment.bytes for {prefix}.state, {prefix}.conditions;" in segment
    assert f"{prefix}.conditions keeps records for 7 days" in consequence


def test_unequal_partition_counts_are_refused(apache_kafka, plant_with, prefix):
    create_topic(apache_kafka, f"{prefix}.samples.fuel", 1)
    create_topic(apache_kafka, f"{prefix}.samples.air", 2)
    with pytest.raises(UserError, match=f"1 on {prefix}.samples.fuel; 2 on {prefix}.samples.air"):
        ensure_plant_topics(plant_with())


def test_the_partition_count_is_never_changed(plant_with):
    assert ensure_plant_topics(plant_with("partitions = 1")) == 1
    with pytest.raises(UserError, match="set partitions = 1"):
        ensure_plant_topics(plant_with("partitions = 2"))
    assert check_plant_topics(plant_with("partitions = 2")) == 1


def test_more_replicas_than_brokers_are_refused(plant_with):
    with pytest.raises(UserError, match="replication = 3, but the cluster has 1"):
        ensure_plant_topics(plant_with("replication = 3"))


def test_a_gateways_topic_is_followed_and_never_made_or_altered(apache_kafka, plant_with, prefix):
    plant = plant_with(f'[channels.fuel.gateway]\ntopic = "{prefix}-gateway"')
    with pytest.raises(UserError, match="belongs to a gateway"):
        ensure_plant_topics(plant)
    create_topic(apache_kafka, f"{prefix}-gateway", 3)
    assert ensure_plant_topics(plant) == 3
    assert set(topics_under(apache_kafka, prefix).values()) == {3}
    assert setting(apache_kafka, f"{prefix}-gateway", "message.timestamp.type") == "CreateTime"


@pytest.mark.slow
def test_an_unreachable_broker_is_named(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    done = run_brsl("topics", write_plant(tmp_path, address, "p", SMALL_MODEL), status=1)
    assert f"cannot reach Kafka at {address}" in done.stderr
    assert "`brsl broker`" in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_a_server_that_never_answers_is_given_up_on(monkeypatch):
    monkeypatch.setattr(cluster, "SILENT_TIMEOUT_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(RunError, match="no answer"):
        cluster.connect(KafkaSettings(brokers=f"127.0.0.1:{mute.getsockname()[1]}"))


@pytest.mark.parametrize(
    ("text", "address"), [("a", "a:9092"), (" a:1, b.c:2,", "a:1,b.c:2"), ("[::1]:9093", "[::1]:9093")]
)
def test_brokers_come_from_the_environment_in_one_spelling(monkeypatch, text, address):
    monkeypatch.setenv("BRSL_BROKERS", text)
    assert KafkaSettings(brokers="other:1").address == address


@pytest.mark.parametrize("text", ["", "kafka://user:hunter2@a:1", "a:0", "a:70000", "a:1 b:2"])
def test_a_wrong_broker_list_is_refused_unquoted(text):
    with pytest.raises(UserError, match=r"kafka\.brokers.*HOST:PORT") as refusal:
        parse_plant(f'[kafka]\nbrokers = "{text}"' + SMALL_MODEL)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("partitioner", ["murmur2", "fnv1a", "crc32"])
def test_the_publisher_and_the_worker_agree_on_a_units_partition(kafka, prefix, partitioner):
    partitions = 7 if kafka.is_apache else 4
    create_topic(kafka, prefix, partitions)
    keys = [f"Kessel-ü{number}".encode() for number in range(200)]
    with Publisher(KafkaSettings(brokers=kafka.address, partitioner=partitioner)) as publisher:
        for key in keys:
            publisher.send(prefix, key, b"{}")
    landed = {message.key(): message.partition() for message in read_topic(kafka.address, prefix)}
    assert landed == {key: partition_of(key, partitions, partitioner) for key in keys}


def test_a_record_that_the_broker_refuses_fails_the_run(apache_kafka, prefix):
    create_topic(apache_kafka, prefix, 1, max_message_bytes=100)
    with (
        pytest.raises(RunError, match=f"not delivered to {prefix}.*max.message.bytes"),
        Publisher(KafkaSettings(brokers=apache_kafka.address)) as publisher,
    ):
        publisher.send(prefix, b"key", bytes(range(256)))


def test_a_record_that_no_broker_takes_fails_the_run():
    with BuiltinCluster() as gone:
        settings = KafkaSettings(brokers=gone.address)
    with pytest.raises(RunError, match="timed out"), Publisher(settings, delivery_timeout_s=0.1) as publisher:
        publisher.send("topic", b"key", b"{}")
