import gzip
import math
import random
import zlib
from base64 import b64encode
from itertools import count

import orjson
import pytest

from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from producers.bridge import Splitter
from producers.gateway_reader import Incoming
from producers.sparkplug_source import SparkplugSource
from tests.formats.sparkplug_node import (
    DOUBLE,
    INT16,
    INT32,
    INT64,
    STRING,
    TEMPLATE,
    UINT32,
    field,
    members,
    metric,
    payload,
    session,
)
from tests.infra.common import START, create_topic
from tests.infra.test_bridge import EXAMPLES, bridge_of
from tests.support.kafka import read_json, write_plant
from topics.connection import KafkaSettings
from topics.decoding.decoder import Decoder
from topics.gateway import MessageFormat
from topics.keys import partition_of
from topics.publisher import Publisher
from topics.records import Origin
from topics.samples import BadRecord


def mqtt(kind, device="b1"):
    return f"spBv1.0/Plant/{kind}/Edge{f'/{device}' * (kind[0] == 'D')}".encode()


def born(name, alias, value=1.0):
    return metric(name=name, alias=alias, datatype=DOUBLE, double=value)


class Host:
    def __init__(self, tag="Fuel"):
        self.source = SparkplugSource(KafkaSettings(), "t", Decoder())
        self.splitter, self.offsets = Splitter(MessageFormat(format="sparkplug"), {"fuel": tag}), count()

    def take(self, key, value, headers=None, offset=None):
        """Each sample's unit, time and value, then the reason of any dead letter."""
        origin = Origin(0, next(self.offsets) if offset is None else offset, START + 99_000)
        try:
            readings = self.source.read(Incoming(key, value, headers, origin, 0))
            samples, problem = self.splitter.sort(None, readings)
        except BadRecord as refusal:
            return [refusal.reason]
        found = [(unit, *pair) for (unit, _), pairs in samples.items() for pair in pairs]
        found = [(unit, ts - START, None if math.isnan(value) else value) for unit, ts, value in found]
        return found + ([problem.reason] if problem else [])

    def send(self, kind, ms, *metrics, device="b1", offset=None):
        return self.take(mqtt(kind, device), payload(START + ms, *metrics), offset=offset)


@pytest.mark.parametrize(
    ("datatype", "parts", "value"),
    [
        (DOUBLE, {"double": 2.5}, 2.5),
        (DOUBLE, {"float": 2.5, "quality": 192}, 2.5),
        (DOUBLE, {"double": 2.5, "quality": 0}, None),
        (DOUBLE, {"double": 2.5, "quality": 500}, None),
        (DOUBLE, {"double": 2.5, "quality": 0x8000_0200}, None),
        (DOUBLE, {"double": 0, "null": True}, None),
        (DOUBLE, {"double": math.nan}, None),
        (DOUBLE, {}, None),
        (INT16, {"int": 2**16 - 5}, -5),
        (INT16, {"int": 2**32 - 5}, -5),
        (INT32, {"int": 2**32 - 5}, -5),
        (INT64, {"long": 2**64 - 5}, -5),
        (UINT32, {"long": 2**32 - 5}, 2**32 - 5),
        (STRING, {"text": "7"}, 7),
    ],
)
def test_a_value_is_read_by_its_births_name_and_type(datatype, parts, value):
    host = Host()
    host.send("DBIRTH", 0, metric(name="Fuel", alias=0, datatype=datatype))
    assert host.send("DDATA", 9, metric(alias=0, time=START + 5, **parts)) == [("b1", 5, value)]


@pytest.mark.parametrize(
    ("tag", "unit"), [("In/Fuel", "b1"), ("{unit}/In/Fuel", "b1"), ("Plant/{unit}/b1/In/Fuel", "Edge")]
)
def test_a_templates_member_under_each_of_its_names(tag, unit):
    host, instance = Host(tag), members(metric(name="Fuel", datatype=INT16, int=1))
    definition = metric(name="In", datatype=TEMPLATE, template=instance + field(5, True))
    assert host.send("NBIRTH", 0, definition) == []
    host.send("DBIRTH", 0, metric(name="In", alias=3, datatype=TEMPLATE, template=instance))
    change = metric(alias=3, time=START + 5, template=members(metric(name="Fuel", int=2**16 - 1)))
    assert host.send("DDATA", 9, change) == [(unit, 5, -1)]


def test_an_alias_is_never_read_by_another_births_table():
    host, data = Host(), metric(alias=1, double=5)
    assert host.send("DDATA", 0, data, metric(name="Fuel", double=3)) == [("b1", 0, 3), "no-birth"]
    host.send("DBIRTH", 1, born("Fuel", 1))
    assert host.send("DDATA", 2, data, device="b2") == ["no-birth"]
    assert host.send("DDATA", 0, data, offset=0) == ["no-birth"]
    assert host.send("DDATA", 2, data) == [("b1", 2, 5)]
    host.send("DBIRTH", 3, born("Air", 1), born("Fuel", 2))
    assert host.send("DDATA", 4, data) == []
    host.send("NBIRTH", 5)
    assert host.send("DDATA", 6, metric(alias=2, double=5)) == ["no-birth"]


def test_a_death_ends_every_value_until_the_next_birth():
    host = Host()
    assert host.send("NBIRTH", 0, session(7), born("Fuel", 1)) == [("Edge", 0, 1)]
    host.send("DBIRTH", 10, born("Fuel", 2))
    assert host.send("DDEATH", 20) == [("b1", 20, None)]
    unchanged = metric(name="Fuel", alias=2, time=START, datatype=DOUBLE, double=1)
    assert host.send("DBIRTH", 30, unchanged) == [("b1", 30, 1)]
    assert host.send("NDEATH", 0, session(6)) == []
    assert host.send("NDEATH", 0, session(7)) == [("Edge", 31, None), ("b1", 31, None)]


def test_commands_and_host_states_are_no_measurements():
    host = Host()
    assert host.send("DCMD", 0, born("Fuel", 1)) == []
    assert (
        host.take(b"spBv1.0/STATE/scada", b'{"online": true}') == host.take(b"STATE/scada", b"ONLINE") == []
    )


def test_what_connectors_and_nodes_wrap_a_message_in():
    content, topic = payload(START, born("Fuel", 1)), mqtt("DBIRTH")
    envelope = orjson.dumps({"schema": {"type": "bytes"}, "payload": b64encode(content).decode()})
    compressed = [field(4, "SPBV1.0_COMPRESSED") + field(5, lib.compress(content)) for lib in (gzip, zlib)]
    for value in (content, envelope, *compressed):
        for key, headers in (
            (None, [("other", None), ("mqtt.topic", topic)]),
            (orjson.dumps({"schema": {"type": "string"}, "payload": topic.decode()}), None),
            (orjson.dumps({"topic": topic.decode(), "id": "1"}), None),
        ):
            assert Host().take(key, value, headers) == [("b1", 0, 1)]
    assert Host().take(b"b1", content) == ["missing-key"]
    assert Host().take(topic, content[:-5]) == Host().take(topic, compressed[0][:-9]) == ["malformed"]


def test_no_payload_raises():
    chance, host, outcomes = random.Random(0), Host(), set()
    sound = payload(START, born("Fuel", 1), metric(name="In", template=members(born("A", 2))), session(1))
    for _ in range(3000):
        content = bytearray(sound)
        content[chance.randrange(len(content))] = chance.randrange(256)
        found = host.take(mqtt(chance.choice(["DBIRTH", "DDATA", "NDEATH"])), bytes(content))
        outcomes |= {each if isinstance(each, str) else "sample" for each in found}
    assert {"sample", "malformed", "no-birth"} <= outcomes


@pytest.mark.slow
def test_the_bridge_merges_partitions_and_knows_its_aliases_after_a_restart(kafka, tmp_path, prefix):
    topic, fuel = f"{prefix}-gateway", f"{prefix}.samples.fuel"
    text = (EXAMPLES / "sparkplug.toml").read_text().replace("plant.sparkplug", topic)
    path = write_plant(tmp_path, kafka.address, prefix, text)
    plant = load_plant(path)
    create_topic(kafka, topic)
    ensure_plant_topics(plant)
    device = next(d for d in "abcdef" if len({partition_of(mqtt(k, d), 4) for k in ("DBIRTH", "DDATA")}) > 1)
    name, other = "Burner/Fuel Flow", "Burner/Air Flow"

    def message(second):
        """Every tenth is a birth, which swaps the two aliases."""
        own = second // 10 % 2
        if second % 10:
            kind, metrics = "DDATA", [metric(alias=own, double=second), metric(alias=1 - own, double=-1)]
        else:
            kind, metrics = "DBIRTH", [born(name, own, second), born(other, 1 - own, -1)]
        return mqtt(kind, device), payload(START + 1000 * second, *metrics)

    for seconds in range(35), range(35, 45):
        with Publisher(plant.kafka) as publisher:
            for second in seconds:
                publisher.send(topic, *message(second))
        with bridge_of(path) as bridge:
            samples = read_json(kafka.address, fuel, lambda seen, total=seconds.stop: len(seen) >= total)
            assert bridge.stop() == 0
    assert samples == [{"ts": START + 1000 * second, "value": second} for second in range(45)]
    assert read_json(kafka.address, f"{prefix}.dead-letters") == []
