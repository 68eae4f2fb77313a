"""The examples under examples/gateways, through Kafka to a real worker, and the bridge's delivery."""

import re
from concurrent.futures import wait
from contextlib import ExitStack

import orjson
import pytest
from confluent_kafka import TopicPartition

from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from tests.infra.common import ROOT, START, admin_of, create_topic, running_worker
from tests.support.kafka import read_json, running_brsl, write_plant
from topics.publisher import Publisher

EXAMPLES = ROOT / "examples" / "gateways"


def deploy(name, kafka, directory, prefix):
    """The example's plant file, with its topics under the test's prefix."""
    text = (EXAMPLES / f"{name}.toml").read_text().replace("[kafka]\n", "")
    path = write_plant(directory, kafka.address, prefix, text.replace(f"plant.{name}", f"{prefix}-gateway"))
    create_topic(kafka, f"{prefix}-gateway")
    ensure_plant_topics(load_plant(path))
    return path


def bridge_of(path):
    """The command that the example's comment gives."""
    options = re.search(r"brsl bridge \S+ (.*)", path.read_text())[1].split()
    return running_brsl("bridge", path, *options, log=path.with_name("bridge.log"))


@pytest.mark.parametrize("name", ["telegraf", "opc-ua", "kepware"])
@pytest.mark.slow
def test_an_example_becomes_rows(kafka, tmp_path, prefix, name):
    path = deploy(name, kafka, tmp_path, prefix)
    bridged = name == "kepware"
    with Publisher(load_plant(path).kafka) as publisher:
        for line in (EXAMPLES / f"{name}.jsonl").read_bytes().splitlines():
            publisher.send(f"{prefix}-gateway", b"agent" if bridged else b"boiler-1", line)
    with running_worker(path), ExitStack() as stack:
        if bridged:
            stack.enter_context(bridge_of(path))
        rows = read_json(kafka.address, f"{prefix}.predictions", lambda seen: len(seen) >= 3, timeout=240)
    assert [
        (r["unit"], r["ts"] - START, r["status"], r["outputs"]["pressure"]["measured"]) for r in rows
    ] == [
        ("boiler-1", 0, "calibrating", 16.7),
        ("boiler-1", 1000, "calibrating", None),
        ("boiler-1", 2000, "calibrating", 16.9),
    ]
    assert read_json(kafka.address, f"{prefix}.dead-letters") == []


def send_fuel(path, seconds):
    settings = load_plant(path).kafka
    with Publisher(settings) as publisher:
        for second in seconds:
            reading = {"id": "Plant.b.FuelFlow", "v": second, "q": True, "t": START + 1000 * second}
            value = b"{cut" if second < 0 else orjson.dumps({"values": [reading]})
            publisher.send(f"{settings.prefix}-gateway", b"agent", value)


@pytest.mark.slow
def test_the_bridge_takes_up_where_it_stopped_and_buries_bad_messages(kafka, tmp_path, prefix):
    path, fuel = deploy("kepware", kafka, tmp_path, prefix), f"{prefix}.samples.fuel"
    for seconds, total in ([0, -1, 1], 2), ([2, 3], 4):
        send_fuel(path, seconds)
        with bridge_of(path) as bridge:
            samples = read_json(kafka.address, fuel, lambda seen, total=total: len(seen) >= total)
            assert bridge.stop() == 0
    assert [sample["value"] for sample in samples] == [0, 1, 2, 3]
    (letter,) = read_json(kafka.address, f"{prefix}.dead-letters")
    assert (letter["reason"], letter["bytes"], letter["source"]["offset"]) == ("malformed", "{cut", 1)
    assert "read 3 messages: 2 samples sent" in (tmp_path / "bridge.log").read_text()


@pytest.mark.slow
def test_a_message_whose_samples_were_not_delivered_is_read_again(apache_kafka, tmp_path, prefix):
    fuel = f"{prefix}.samples.fuel"
    create_topic(apache_kafka, fuel, max_message_bytes=10)
    path = deploy("kepware", apache_kafka, tmp_path, prefix)
    send_fuel(path, [0])
    with bridge_of(path) as bridge:
        assert bridge.wait(120) == 1
    assert f"not delivered to {fuel}" in (tmp_path / "bridge.log").read_text()

    admin = admin_of(apache_kafka)
    admin.delete_topics([fuel])[fuel].result()
    create_topic(apache_kafka, fuel)
    with bridge_of(path):
        assert read_json(apache_kafka.address, fuel, bool) == [{"ts": START, "value": 0}]


@pytest.mark.slow
def test_umhs_compacted_topic_is_read_and_deleted_offsets_are_reported(apache_kafka, tmp_path, prefix):
    topic, fuel = f"{prefix}-gateway", f"{prefix}.samples.fuel"
    text = (EXAMPLES / "umh.toml").read_text().replace("umh.messages", topic)
    path, admin = write_plant(tmp_path, apache_kafka.address, prefix, text), admin_of(apache_kafka)
    create_topic(apache_kafka, topic, partitions=1, cleanup_policy="compact,delete")
    ensure_plant_topics(load_plant(path))
    for seconds, total in (range(2), 2), (range(2, 6), 4):
        with Publisher(load_plant(path).kafka) as publisher:
            for second in seconds:
                value = orjson.dumps({"timestamp_ms": START + 1000 * second, "value": second})
                publisher.send(topic, b"umh.v1.acme.boiler-1._raw.fuel_flow", value)
        if seconds.start:
            wait(admin.delete_records([TopicPartition(topic, 0, 4)]).values())
        with bridge_of(path) as bridge:
            samples = read_json(apache_kafka.address, fuel, lambda seen, total=total: len(seen) >= total)
            assert bridge.stop() == 0
    assert [sample["value"] for sample in samples] == [0, 1, 4, 5]
    (letter,) = read_json(apache_kafka.address, f"{prefix}.dead-letters")
    assert (letter["reason"], letter["detail"][:14]) == ("offsets-lost", "offsets 2 to 3")
    assert "min.compaction.lag.ms" in (tmp_path / "bridge.log").read_text()


@pytest.mark.parametrize(("stamp", "warns"), [("CreateTime", True), ("LogAppendTime", False)])
@pytest.mark.slow
def test_a_topic_that_drops_back_fill_is_named(apache_kafka, tmp_path, prefix, capsys, stamp, warns):
    create_topic(apache_kafka, f"{prefix}-gateway", message_timestamp_type=stamp)
    text = (EXAMPLES / "telegraf.toml").read_text().replace("[kafka]\n", "")
    text = text.replace("plant.telegraf", f"{prefix}-gateway")
    ensure_plant_topics(load_plant(write_plant(tmp_path, apache_kafka.address, prefix, text)))
    assert capsys.readouterr().err.count('producer_timestamp = "now"') == warns
