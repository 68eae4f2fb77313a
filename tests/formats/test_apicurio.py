"""Confluent's own serializers, a real registry, a real broker and a real worker."""

import shutil
import signal
import subprocess
import tarfile
import tempfile
from pathlib import Path

import orjson
import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, message_factory

from app.broker import free_port
from app.broker.jars import cache_directory, find_java
from app.broker.ports import is_listening
from app.broker.tether import TetheredProcess
from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from tests.formats.test_registry import AVRO, framed
from tests.infra.common import SMALL_MODEL, START, running_worker, wait_for_text
from tests.infra.test_security import fetch
from tests.support.kafka import read_json, require_apache_kafka, wait_until, write_plant
from topics.decoding.protobuf import compiled
from topics.publisher import Publisher

VERSION = "2.3.1.Final"
PROTO = 'syntax = "proto3"; package plant; message A {} message Sample { int64 ts = 1; double value = 2; }'

pytestmark = pytest.mark.slow


def apicurio_jar():
    folder = cache_directory().with_name(f"apicurio-{VERSION}")
    if not folder.is_dir():
        if not shutil.which("mvn"):
            pytest.skip("Apicurio is fetched by Maven")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
            subprocess.run(
                ["mvn", "-B", "-q", goal, artifact, "-DoutputDirectory=."], cwd=scratch, check=True
            )
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "app"), filter="data")
            Path(scratch, "app").rename(folder)
    return next(folder.glob("*-runner.jar"))


@pytest.fixture
def apicurio(tmp_path):
    require_apache_kafka()
    port = free_port()
    options = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true"]
    options += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    command = [find_java(), *options, "-jar", apicurio_jar()]
    with (
        open(tmp_path / "apicurio.log", "wb") as log,
        TetheredProcess(command, cwd=tmp_path, stdout=log, stderr=log) as process,
    ):
        wait_until(lambda: is_listening(port) or process.poll() is not None, 240, "Apicurio")
        process.url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        yield process
        process.send_signal(signal.SIGCONT)


def writers(client):
    """By channel, from a sample to its record's value."""
    pool, by_topic = descriptor_pool.DescriptorPool(), {"subject.name.strategy.type": "TOPIC"}
    pool.Add(compiled(PROTO, {}))
    message = message_factory.GetMessageClass(pool.FindMessageTypeByName("plant.Sample"))
    json_schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Sample", "type": "object"}
    avro = AvroSerializer(client, orjson.dumps(AVRO[1]).decode(), conf=by_topic)
    json = JSONSerializer(orjson.dumps(json_schema).decode(), client, conf=by_topic)
    protobuf = ProtobufSerializer(message, client, by_topic)
    return {"fuel": avro, "air": json, "pressure": lambda sample, place: protobuf(message(**sample), place)}


def test_a_worker_reads_all_three_and_waits_out_an_outage(apicurio, apache_kafka, tmp_path, prefix):
    model = SMALL_MODEL.replace('["fuel", "air"]', '["fuel"]').replace('["pressure"]', '["air", "pressure"]')
    setting = f'schema_registry = "{apicurio.url}"\n'
    path = write_plant(tmp_path, apache_kafka.address, prefix, setting + model + 'grace = "1s"')
    plant = load_plant(path)
    ensure_plant_topics(plant)

    def rows(count):
        return read_json(apache_kafka.address, plant.topics.predictions, lambda seen: len(seen) >= count, 240)

    with confluent.SchemaRegistryClient({"url": apicurio.url}) as client, Publisher(plant.kafka) as publisher:
        write = writers(client)
        # Java's serializer registers the text, where Python's registers a descriptor.
        as_text = client.register_schema("text", confluent.Schema(PROTO.replace("plant", "site"), "PROTOBUF"))

        def send(second):
            for channel, writer in write.items():
                topic = plant.topics.samples(channel)
                place = SerializationContext(topic, MessageField.VALUE)
                value = writer({"ts": START + 1000 * second, "value": second}, place)
                if channel == "pressure" and second >= 3:
                    value = framed(as_text, value[5:])
                publisher.send(topic, b"unit-1", value)
            publisher.flush()

        publisher.send(plant.topics.samples("fuel"), b"unit-1", framed(9999, b"x"))
        for second in range(3):
            send(second)
        with running_worker(path) as worker:
            rows(3)
            apicurio.send_signal(signal.SIGSTOP)
            for second in range(3, 6):
                send(second)
            wait_for_text(worker, tmp_path / "worker.log", "records wait for the Schema Registry")
            assert "Schema Registry" in fetch(worker.port, "/readyz")
            assert len(rows(3)) == 3
            apicurio.send_signal(signal.SIGCONT)
            found = rows(6)
            assert worker.stop() == 0

    assert [(r["status"], *(out["measured"] for out in r["outputs"].values())) for r in found] == [
        ("calibrating", second, second) for second in range(6)
    ]
    letters = read_json(apache_kafka.address, plant.topics.dead_letters)
    assert [letter["reason"] for letter in letters] == ["unknown-schema"]
    assert (tmp_path / "worker.log").read_text().count("assigned partitions: ") == 1
