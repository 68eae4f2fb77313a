"""`brsl alarms` as a process, on Kafka."""

import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from app.alarms.courier import wall_clock_ms
from app.alarms.subscription import MAX_WAITING
from app.broker.tether import TetheredProcess
from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from tests.alarms.support import HOUR, PLANT, Hook, change, condition, encoded
from tests.support.kafka import BRSL, free_port, run_brsl, running_brsl, wait_until, write_plant

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


class Site:
    def __init__(self, address, prefix, directory, model_keys=""):
        self.address, self.prefix, self.directory = address, prefix, directory
        text = f'{PLANT}{model_keys}\n[alarms]\nresend_every = "200ms"\n'
        self.plant = write_plant(directory, address, prefix, text)
        plant = load_plant(self.plant)
        ensure_plant_topics(plant)
        self.topic, self.config = plant.topics.support_changes, plant.kafka.client_config()

    def publish(self, *events, partition=0, topic=None, **options):
        producer = Producer(self.config | {"enable.idempotence": True})
        for event in events:
            producer.produce(topic or self.topic, encoded(event), partition=partition, **options)
        assert producer.flush(60) == 0

    def alarms(self, name, *flags, env=None):
        return running_brsl("alarms", self.plant, *flags, log=self.directory / name, env=env)

    def log(self, name):
        return (self.directory / name).read_text()

    def committed(self, group):
        with closing(Consumer(self.config | {"group.id": group})) as consumer:
            return consumer.committed([TopicPartition(self.topic, 0)], timeout=30)[0].offset


@pytest.fixture
def site(kafka, prefix, tmp_path):
    return Site(kafka.address, prefix, tmp_path)


def test_nothing_is_lost_or_repeated_through_dead_receivers_and_restarts(site, hook, alertmanager):
    now = wall_clock_ms()
    old, live, related = change(now - 2 * HOUR), change(now), change(now, output="nox")
    site.publish(change(now - 1, kind="initial"), b"{", None, old, live, live)
    flags = ("--webhook", f"{hook.url}/secret", "--alertmanager", alertmanager.url)

    hook.status = 503
    with site.alarms("first", *flags) as service:
        wait_until(lambda: len(hook.requests) >= 2 and site.log("first").count("ALARM") == 2)
        alertmanager.start()
        (alert,) = wait_until(alertmanager.firing)
        assert service.stop() == 0
    assert alert["annotations"]["event_id"] == live["id"]
    assert site.committed(re.search(r"group (\S+webhook\S+)", site.log("first"))[1]) == 3
    assert "skipped partition 0, offset 1" in site.log("first")
    assert "secret" not in site.log("first")

    hook.status = 200
    alertmanager.stop()
    alertmanager.start()
    with site.alarms("second", *flags):
        (again,) = wait_until(alertmanager.firing)
        site.publish(old, live, related)
        wait_until(lambda: related["id"] in hook.ids and "nox now depends" in site.log("second"))
        wait_until(lambda: "2 related" in alertmanager.firing()[0]["annotations"]["summary"])
        assert [each["labels"] for each in (again, *alertmanager.firing())] == [alert["labels"]] * 2
    assert [(event["id"], event["historical"], event["alarm_position"]) for event in hook.accepted] == [
        (old["id"], True, 1),
        (live["id"], False, 1),
        (related["id"], False, 2),
    ]
    assert hook.accepted[2]["alarm_id"] == alert["labels"]["alarm_id"]
    assert "ALARM" not in site.log("second")
    assert "skipped" not in site.log("second")


def test_conditions_and_silence_fire_until_they_clear_across_a_restart(
    kafka, prefix, tmp_path, hook, alertmanager
):
    site = Site(kafka.address, prefix, tmp_path, 'baseline = 1000\ngrace = "100ms"')
    site.plant.write_text(site.plant.read_text().replace('"1s"', '"100ms"') + 'silent_after = "1s"')
    flags = ("--live-webhook", hook.url, "--alertmanager", alertmanager.url)

    def rows(*units):
        records = [{"model": "boiler", "unit": unit, "ts": wall_clock_ms(), "status": "ok"} for unit in units]
        site.publish(b"{", *records, topic=f"{prefix}.predictions")

    def firing():
        return {alert["labels"]["kind"]: alert["labels"] for alert in alertmanager.firing()}

    alertmanager.start()
    now = wall_clock_ms()
    site.publish(condition(now - 2 * HOUR, unit="replayed"), condition(now), topic=f"{prefix}.conditions")
    rows("unit-1", "unit-2")
    with site.alarms("first", *flags) as service:
        wait_until(lambda: len(firing()) == len(hook.accepted) == 2 and "no-rows" in site.log("first"))
        before = firing()
        assert service.stop() == 0
    assert (set(before), before["deviation"]["unit"]) == ({"deviation", "no-rows"}, "unit-1")

    alertmanager.stop()
    alertmanager.start()
    with site.alarms("second", *flags):
        wait_until(lambda: firing() == before)
        site.publish(condition(now + 1, "cleared"), topic=f"{prefix}.conditions")
        wait_until(lambda: rows("unit-1") or set(firing()) == {"silent-unit"})
        wait_until(lambda: {"deviation", "no-rows"} <= {each["kind"] for each in hook.accepted[2:]})
        site.publish(None, topic=f"{prefix}.models", key=b"boiler/unit-2")
        wait_until(lambda: "unit-2: the unit was removed" in site.log("second"))
    for kind in ("deviation", "no-rows"):
        assert [each["state"] for each in hook.accepted if each["kind"] == kind][:2] == ["raised", "cleared"]
    assert all(event["link"].startswith("http://127.0.0.1:6066/") for event in hook.accepted)
    assert "Traceback" not in site.log("first") + site.log("second")


def test_services_with_other_receivers_each_get_every_event_of_a_long_backlog(site, hook):
    events = [change(wall_clock_ms(), f"unit-{number}") for number in range(2 * MAX_WAITING + 10)]
    site.publish(*events[3:])
    for partition in (1, 2, 3):
        site.publish(events[partition - 1], partition=partition)
    with (
        Hook() as other,
        site.alarms("one", "--webhook", hook.url),
        site.alarms("other", env={"BRSL_WEBHOOK": other.url}),
    ):
        wait_until(lambda: min(len(hook.ids), len(other.ids)) >= len(events))
        wait_until(lambda: site.log("one").count("ALARM") == site.log("other").count("ALARM") == len(events))
    assert sorted(hook.ids) == sorted(other.ids) == sorted(event["id"] for event in events)


def test_a_named_group_is_shared_openly_and_outlives_a_kill_and_a_new_url(site, hook):
    def publish(ts):
        for partition in range(4):
            site.publish(change(ts, f"unit-{partition}"), partition=partition)

    now = wall_clock_ms()
    publish(now)
    with site.alarms("first", "--group", "night", "--webhook", f"{hook.url}/old") as first:
        wait_until(lambda: len(hook.ids) == 4)
        with site.alarms("second", "--group", "night", "--webhook", f"{hook.url}/new"):
            wait_until(lambda: site.log("second").count("has 2 of 4 partitions") == 2)
            first.kill()
            first.wait()
            publish(now)
            publish(now + 1)
            wait_until(lambda: sum(event["ts"] > now for event in hook.accepted) == 4)
    assert [(event["ts"], event["alarm_position"]) for event in hook.accepted] == [(now, 1)] * 4 + [
        (now + 1, 2)
    ] * 4


def test_an_event_does_not_age_while_the_service_is_down(site):
    with site.alarms("first"):
        wait_until(lambda: "consumer group" in site.log("first"))
    published = wall_clock_ms()
    site.publish(
        change(published - HOUR, "just-live"), change(published - HOUR - 1, "just-old"), timestamp=published
    )
    with site.alarms("second"):
        wait_until(lambda: "warning, historical  just-old" in site.log("second"))
    assert "warning  just-live" in site.log("second")


def test_forwarding_outlives_a_closed_pipe(site, hook):
    with open(site.directory / "log", "wb") as log:
        command = [*BRSL, "alarms", str(site.plant), "--webhook", hook.url]
        with TetheredProcess(command, stdout=subprocess.PIPE, stderr=log) as service:
            service.stdout.close()
            site.publish(change(wall_clock_ms()))
            wait_until(lambda: "forwarding goes on" in site.log("log"))
            site.publish(change(wall_clock_ms(), "unit-2"))
            wait_until(lambda: len(hook.ids) == 2)
    assert "Traceback" not in site.log("log")


def test_a_missing_topic_or_a_wrong_url_is_refused(apache_kafka, prefix, tmp_path):
    plant = write_plant(tmp_path, apache_kafka.address, prefix, PLANT)
    assert "brsl topics" in run_brsl("alarms", plant, status=2).stderr
    assert (
        "needs a URL" in run_brsl("alarms", plant, "--webhook", f"127.0.0.1:{free_port()}", status=2).stderr
    )


def test_the_manuals_subscriber(site):
    script = ROOT / "examples" / "subscriber.py"
    assert script.read_text() in (ROOT / "docs" / "alarms.md").read_text()
    assert len([line for line in script.read_text().splitlines() if line]) <= 10
    site.publish(change(kind="initial", summary="not this"), change())
    with (
        open(site.directory / "log", "wb") as log,
        TetheredProcess([sys.executable, str(script), site.address, site.prefix], stdout=log),
    ):
        assert wait_until(lambda: site.log("log")) == f"unit-1 {change()['summary']}\n"
