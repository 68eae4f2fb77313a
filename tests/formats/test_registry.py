"""Schema Registry records, with a small registry on loopback. `test_apicurio.py` has a real one."""

import base64
import io
import math
import ssl
import struct
import uuid
from datetime import UTC, datetime
from decimal import Decimal
from urllib.parse import unquote, urlsplit

import fastavro
import orjson
import pytest
import trustme

from app.plant import load_plant, parse_plant
from app.plant.topic_specs import ensure_plant_topics
from tests.formats.sparkplug_node import field, varint
from tests.infra.common import create_topic, wait_for_text
from tests.infra.web_server import serving
from tests.pipeline.driver import BOILER, Partition, at
from tests.support.kafka import read_json, running_brsl, wait_until, write_plant
from topics.decoding import registry as registry_module
from topics.errors import UserError
from topics.publisher import Publisher

GUID = uuid.UUID(int=7)
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
PROTO = """syntax = "proto3";
package plant;
import "google/protobuf/timestamp.proto";
import "quality.proto";
message Plain { int64 ts = 1; double value = 2; string quality = 3; }
message Outer {
  message Rich { google.protobuf.Timestamp ts = 1; optional double value = 2; Quality quality = 3; }
}"""
QUALITY = 'syntax = "proto3"; package plant; enum Quality { QUALITY_UNSPECIFIED = 0; QUALITY_BAD = 1; }'


def avro_record(name="Sample", **types):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in types.items()]}


def referring(name, subject):
    return [{"name": name, "subject": subject, "version": 1}]


AVRO = {
    1: avro_record(ts="long", value=["null", "double"]),
    2: avro_record(ts={"type": "long", "logicalType": "timestamp-micros"}, value=DECIMAL),
    3: "string",
    4: avro_record(tag="string", ts="long", value="double"),
}
SCHEMAS = {f"ids/{number}": {"schema": orjson.dumps(schema).decode()} for number, schema in AVRO.items()} | {
    f"guids/{GUID}": {"schema": orjson.dumps(AVRO[1]).decode()},
    "ids/5": {"schemaType": "PROTOBUF", "schema": PROTO, "references": referring("quality.proto", "a/b")},
    "ids/6": {
        "schema": orjson.dumps(avro_record(ts="long", value="double", quality="Quality")).decode(),
        "references": referring("Quality", "quality"),
    },
    "ids/7": {"schemaType": "PROTOBUF", "schema": 'syntax = "proto3"; import "../x.proto"; message A {}'},
}
SUBJECTS = {
    "a/b": {"schemaType": "PROTOBUF", "schema": QUALITY},
    "quality": {"schema": '{"type": "enum", "name": "Quality", "symbols": ["good", "bad"]}'},
}


class SmallRegistry:
    def __init__(self):
        self.schemas, self.paths, self.outage, self.login = dict(SCHEMAS), [], None, None

    def __call__(self, path, headers, _body):
        self.paths.append(path := urlsplit(path).path)
        if self.outage:
            return self.outage
        if self.login and headers["Authorization"] != f"Basic {base64.b64encode(self.login).decode()}":
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if path.startswith("/subjects/"):
            subject = unquote(path.split("/")[2])
            return 200, {**SUBJECTS[subject], "subject": subject, "version": 1, "id": 99}
        if found := self.schemas.get(path.removeprefix("/schemas/")):
            return 200, found
        return 404, {"error_code": 40403, "message": "Schema not found"}


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(registry_module, "RETRY_S", 0.01)
    registry = SmallRegistry()
    with serving(registry) as registry.url:
        registry.plant = f'[kafka]\nschema_registry = "{registry.url}"\n{BOILER}'
        yield registry
        registry.outage = None


def framed(number, body):
    return struct.pack(">bI", 0, number) + body


def avro(number, content):
    fastavro.schemaless_writer(body := io.BytesIO(), AVRO[number], content)
    return framed(number, body.getvalue())


def double(number, value):
    return varint(number << 3 | 1) + struct.pack("<d", value)


def settle(partition):
    def nothing_waits():
        partition.run()
        return not partition.shard.topics_to_hold()

    wait_until(nothing_waits)
    partition.run(10)
    return [row["outputs"]["steam"]["measured"] for row in partition.distinct("predictions")]


def test_each_kind_of_schema_on_a_sample_topic(registry):
    registry.schemas["ids/8"] = {
        "schemaType": "JSON",
        "schema": orjson.dumps({"$ref": f"{registry.url}/elsewhere"}).decode(),
        "references": referring(f"{registry.url}/elsewhere", "absent"),
    }

    def rich(second, rest):  # the first message inside the second
        return framed(5, b"\x04\x02\x00" + field(1, field(1, at(second) // 1000)) + rest)

    cases = [
        (avro(1, {"ts": at(0), "value": 1.5}), 1.5),
        (avro(1, {"ts": at(1), "value": None}), None),
        (avro(1, {"ts": at(2), "value": math.inf}), None),
        (avro(2, {"ts": datetime.fromtimestamp(at(3) / 1000, UTC), "value": Decimal("-16.70")}), -16.7),
        (framed(5, b"\0" + field(1, at(4)) + double(2, 2.5)), 2.5),
        (framed(5, b"\0" + field(1, at(5))), 0),
        (rich(6, double(2, 0)), 0),
        (rich(7, b""), None),
        (rich(8, double(2, 2.5) + field(3, 1)), None),
        (framed(6, varint(2 * at(9)) + struct.pack("<d", 3.5) + b"\0"), 3.5),
        (framed(6, varint(2 * at(10)) + struct.pack("<d", 3.5) + b"\2"), None),
        (framed(8, orjson.dumps({"ts": at(11), "value": 4.5})), 4.5),
        (orjson.dumps({"ts": at(12), "value": 5.5}), 5.5),
        (avro(1, {"ts": at(13), "value": 6.5})[5:], 6.5),
    ]
    partition = Partition(registry.plant)
    for index, (value, _) in enumerate(cases):
        partition.write("steam", value, avro(3, "unit-1") if index % 2 else b"unit-1")
    partition.logs[partition.topic("steam")][-1].headers = [("__value_schema_id", b"\1" + GUID.bytes)]
    assert (settle(partition), partition.dead_letters) == ([value for _, value in cases], [])
    assert len(registry.paths) == len(set(registry.paths)) == 9
    assert "/elsewhere" not in registry.paths


def test_what_the_registry_cannot_explain_is_a_dead_letter(registry):
    partition, sound = Partition(registry.plant), avro(1, {"ts": at(0), "value": 1.5})
    for value in (framed(404, b"x"), framed(404, b"y"), framed(7, b"\0"), sound[:-1], sound + b"x", sound):
        partition.write("steam", value)
    assert settle(partition) == [1.5]
    assert partition.reasons() == ["unknown-schema"] * 2 + ["bad-schema"] + ["malformed"] * 2
    assert "schema 404" in partition.dead_letters[0]["detail"]
    assert registry.paths.count("/schemas/ids/404") == 1


@pytest.mark.parametrize(
    ("outage", "advice"),
    [
        ((503, b""), "answers 503"),
        ((404, b"<h1>Not Found</h1>"), "check the URL"),
        ((401, {"error_code": 401}), "refuses the login"),
        ((200, b"<h1>Please sign in</h1>"), "no usable answer"),
    ],
)
def test_rows_wait_for_the_registry_through_a_restart(registry, outage, advice):
    partition, registry.outage = Partition(registry.plant), outage
    for second in range(6):
        sample = {"ts": at(second), "value": second}
        partition.send(second, fuel=1, air=1)
        partition.write("steam", avro(1, sample) if second in (2, 4) else sample)
    partition.run(60)
    assert advice in wait_until(lambda: partition.plant.kafka.schema_registry.registry.trouble)
    assert partition.row_times() == [0, 1]
    assert partition.shard.topics_to_hold() == {partition.topic("steam")}
    partition.checkpoint()
    partition.restart()
    registry.outage = None
    assert (settle(partition), partition.dead_letters) == ([0, 1, 2, 3, 4, 5], [])


def test_tls_with_a_client_certificate_and_a_login(registry, tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode, registry.login = ssl.CERT_REQUIRED, b"plant:s3cret:x"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("plant.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    monkeypatch.setenv("BRSL_REGISTRY_PASSWORD", "s3cret:x")
    files = {"ca_file": "ca.pem", "certificate_file": "client.pem", "key_file": "client.pem"}
    keys = "".join(f'{key} = "{tmp_path / name}"\n' for key, name in files.items())
    with serving(registry, context) as url:
        partition = Partition(f'[kafka.schema_registry]\nurl = "{url}"\nusername = "plant"\n{keys}{BOILER}')
        partition.write("steam", avro(1, {"ts": at(0), "value": 1.5}))
        assert settle(partition) == [1.5]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('"https://me:hunter2@127.0.0.1"', "must not hold a login"),
        ('"127.0.0.1:8081"', "must be a URL"),
        ('{ url = "http://127.0.0.1", password = "hunter2" }', "put it in BRSL_REGISTRY_PASSWORD"),
        ('{ url = "http://127.0.0.1", password_env = "X" }', "needs username"),
        ('{ url = "http://127.0.0.1", ca_file = "ca.pem" }', "starts with https"),
        ('{ uri = "http://127.0.0.1" }', "did you mean 'url'"),
    ],
)
def test_a_wrong_setting_is_refused(setting, message):
    with pytest.raises(UserError, match=message) as refusal:
        parse_plant(f"[kafka]\nschema_registry = {setting}\n{BOILER}")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.slow
def test_the_bridge_waits_and_commits_nothing_that_it_has_not_read(registry, kafka, tmp_path, prefix):
    path = write_plant(tmp_path, kafka.address, prefix, registry.plant.removeprefix("[kafka]\n"))
    topic, fuel, log = f"{prefix}-gateway", f"{prefix}.samples.fuel", tmp_path / "bridge.log"
    create_topic(kafka, topic)
    ensure_plant_topics(load_plant(path))
    with Publisher(load_plant(path).kafka) as publisher:
        for second in range(3):
            reading = {"tag": "fuel", "ts": at(second), "value": second}
            publisher.send(topic, b"unit-1", avro(4, reading) if second == 1 else orjson.dumps(reading))
    registry.outage = 503, b""
    for ends_the_outage, values in (False, [0]), (True, [0, 1, 2]):
        log.write_text("")
        with running_brsl("bridge", path, "--topic", topic, log=log) as bridge:
            wait_for_text(bridge, log, "records wait for the Schema Registry")
            if ends_the_outage:
                registry.outage = None
            read_json(kafka.address, fuel, lambda seen, values=values: len(seen) >= len(values))
            assert bridge.stop() == 0
        assert [sample["value"] for sample in read_json(kafka.address, fuel)] == values
