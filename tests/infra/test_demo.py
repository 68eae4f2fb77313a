import signal

import pytest

from app.demo.audit import Audit
from app.demo.faults import stuck_sensor
from producers.simulated import Switch
from tests.infra.common import START, needs_proc, processes_marked, wait_for_text
from tests.support.kafka import free_port, require_apache_kafka, run_brsl, running_brsl, wait_until

pytestmark = [needs_proc, pytest.mark.slow]


@pytest.fixture
def env(tmp_path, prefix):
    (tmp_path / "temp").mkdir()
    # The demo must use its own broker, whatever the user's environment says.
    return {"MARK": prefix, "TMPDIR": str(tmp_path / "temp"), "BRSL_BROKERS": f"127.0.0.1:{free_port()}"}


def without_java(env):
    return env | {"PATH": env["TMPDIR"], "JAVA_HOME": ""}


@pytest.mark.parametrize("broker", ["Apache Kafka", "librdkafka's built-in cluster"])
def test_the_headless_demo_finds_the_changes_and_leaves_nothing_behind(tmp_path, prefix, env, broker):
    if broker == "Apache Kafka":
        require_apache_kafka()
    done = run_brsl(
        "demo", "--headless", env=env if broker == "Apache Kafka" else without_java(env), timeout=600
    )
    assert f"The broker is {broker}" in done.stdout
    assert "10,800 of 10,800 came through, 0 missing; 0 dead letters" in done.stdout
    assert done.stdout.count("rows later") == 3
    assert "deviation raised after" in done.stdout
    assert "stuck raised after" in done.stdout
    assert processes_marked(prefix) == []
    assert list((tmp_path / "temp").iterdir()) == []


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_the_demo_opens_its_page_and_ends_its_processes_when_it_is_stopped(
    tmp_path, prefix, env, number, status
):
    port, log, opened, browser = free_port(), tmp_path / "log", tmp_path / "opened", tmp_path / "browser"
    browser.write_text(f"#!/bin/sh\necho \"$1\" >> '{opened}'\n")
    browser.chmod(0o755)
    opened.touch()
    with running_brsl(
        "demo", "--port", port, log=log, env=without_java(env) | {"BROWSER": str(browser)}
    ) as demo:
        wait_for_text(demo, opened, f"http://127.0.0.1:{port}/")
        demo.send_signal(number)
        assert demo.wait(60) == status
    wait_until(lambda: not processes_marked(prefix), what="the worker to end")
    assert "Traceback" not in log.read_text()


def test_a_headless_demo_stopped_while_kafka_starts_fails_and_cleans_up(tmp_path, prefix, env):
    require_apache_kafka()
    with running_brsl("demo", "--headless", log=tmp_path / "log", env=env) as demo:
        wait_until(lambda: list(tmp_path.glob("temp/*/broker/data")), what="Kafka's folder")
        assert demo.stop() == 1
    wait_until(lambda: not processes_marked(prefix), what="the JVM to end")
    assert list((tmp_path / "temp").iterdir()) == []


def test_the_tally_is_not_fooled_by_repeats_or_by_rows_with_a_sample_lost():
    def row(number, status="calibrating", measured=1.0):
        return {
            "unit": "a",
            "ts": START + 1000 * number,
            "status": status,
            "outputs": {"y": {"measured": measured}},
        }

    audit = Audit({"a": [Switch(2, "x", "y", 1.0)]}, START, rows=4)
    for record in (row(0), row(0), row(1, "missing-input"), row(2, measured=None), row(4)):
        audit.add_prediction(record)
    assert audit.missing_rows == 3
    assert "  a, row 2: x entered y; not reported" in audit.summary()


def test_a_fault_counts_as_found_only_by_its_own_condition_and_not_before_its_time():
    audit = Audit({"a": [], "b": []}, START, 100, {"a": stuck_sensor("x", 50, 200)})

    def tally_after(unit, row, channel="x"):
        names = {"id": f"{unit}/{row}", "unit": unit, "kind": "stuck", "channel": channel, "state": "raised"}
        audit.add_condition(names | {"ts": START + 1000 * row, "summary": ""})
        return audit.missed_faults, audit.false_conditions

    tallies = [tally_after("a", 49), tally_after("b", 60), tally_after("a", 55, "y"), tally_after("a", 60)]
    assert tallies == [(1, 1), (1, 2), (1, 2), (0, 2)]
