import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from app.broker import ApacheKafka, free_port, jars
from app.broker.tether import TetheredProcess
from tests.infra.common import create_topic, needs_proc, processes_marked, wait_for_text
from tests.support.kafka import read_json, require_apache_kafka, run_brsl, running_brsl, wait_until
from topics.connection import KafkaSettings
from topics.errors import RunError
from topics.publisher import Publisher


def listening_hosts(pid):
    sockets = set()
    for descriptor in Path("/proc", str(pid), "fd").iterdir():
        with suppress(OSError):
            sockets.add(os.readlink(descriptor))
    tables = [table for table in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")) if table.exists()]
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    hosts = [row[1].split(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    return [".".join(map(str, bytes.fromhex(host)[::-1])) for host in hosts]


@needs_proc
@pytest.mark.slow
def test_a_killed_broker_leaves_no_process_and_its_data_survives_on_another_port(tmp_path, prefix):
    require_apache_kafka()
    directory, log, env = tmp_path / "a folder, with a comma", tmp_path / "log", {"MARK": prefix}
    first = ApacheKafka(directory)
    with running_brsl("broker", "--port", first.port, "--dir", directory, log=log, env=env) as broker:
        wait_for_text(broker, log, f"ready on {first.address}")
        hosts = [host for pid in processes_marked(prefix) for host in listening_hosts(pid)]
        assert hosts == ["127.0.0.1", "127.0.0.1"]
        create_topic(first, "kept")
        with Publisher(KafkaSettings(brokers=first.address)) as publisher:
            publisher.send("kept", b"key", b"42")

        refused = run_brsl("broker", "--port", free_port(), "--dir", directory, status=2)
        assert "another broker is using" in refused.stderr

        broker.kill()
        wait_until(lambda: not processes_marked(prefix), what="the JVM to end")

    second = ApacheKafka(directory)
    with running_brsl("broker", "--port", second.port, "--dir", directory, log=log, env=env) as broker:
        wait_for_text(broker, log, f"ready on {second.address}")
        assert read_json(second.address, "kept") == [42]
        assert broker.stop() == 0
    assert processes_marked(prefix) == []


def test_a_port_in_use_is_named(tmp_path):
    require_apache_kafka()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run_brsl("broker", "--port", port, "--dir", tmp_path, status=2)
    assert f"port {port} is not free" in done.stderr


def test_a_machine_without_java_is_told_what_to_install(tmp_path):
    env = {"PATH": str(tmp_path), "JAVA_HOME": ""}
    done = run_brsl("broker", "--port", free_port(), "--dir", tmp_path, env=env, status=1)
    assert "needs Java 17" in done.stderr


def test_a_wrong_kafka_home_is_named(tmp_path):
    require_apache_kafka()
    done = run_brsl(
        "broker", "--port", free_port(), "--dir", tmp_path, env={"KAFKA_HOME": str(tmp_path)}, status=2
    )
    assert "has no libs/kafka_2.13" in done.stderr


def test_a_failed_fetch_quotes_maven_and_leaves_no_cache(tmp_path, monkeypatch):
    maven = tmp_path / "mvn"
    maven.write_text("#!/bin/sh\necho no route to the repository\nexit 1\n")
    maven.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("KAFKA_HOME", raising=False)
    with pytest.raises(RunError, match="no route to the repository"):
        jars.kafka_jars()
    assert list((tmp_path / "cache" / "brsl").iterdir()) == []


def test_a_child_that_ignores_the_request_to_stop_is_killed(tmp_path):
    log = tmp_path / "log"
    stubborn = (
        "import signal, time; signal.signal(15, signal.SIG_IGN); print('deaf', flush=True); time.sleep(99)"
    )
    with log.open("wb") as output, TetheredProcess([sys.executable, "-c", stubborn], stdout=output) as child:
        wait_for_text(child, log, "deaf")
        assert child.stop(patience_s=0.1) == -9
