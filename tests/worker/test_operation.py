import orjson
import pytest

from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from tests.support.kafka import run_brsl
from tests.worker.small_plant import UNITS, predictions_through

pytestmark = pytest.mark.slow


def test_probes_metrics_and_logs(site):
    worker = site.new_worker("--log-format=json").start().wait_until_ready()
    site.feed.live(100)
    site.settle()
    worker.wait_until_saved()
    assert worker.request("/healthz") == (200, "ok\n")
    assert worker.request("/")[0] == 200
    assert worker.request("/table/")[0] == worker.request("/router/")[0] == 404
    assert all(worker.request(path, "POST")[0] == 405 for path in ("/", "/healthz", "/metrics"))
    assert f"http://127.0.0.1:{worker.port}/" in worker.log, "the address comes from the bound socket"

    assert worker.metric("samples_total") == 1200
    assert worker.metric("rows_total", model="line") == 400
    assert worker.metric("rows_total", status="calibrating") == 80
    assert worker.metric("units") == worker.metric("partitions") == 4
    assert worker.metric("lag_records") == worker.metric("silent_channels") == 0
    assert 0.8 < worker.metric("coverage") <= 1
    assert worker.metric("support_size") == 2
    assert worker.metric("latency_seconds_count") >= 4
    assert not {value for sample in worker.samples() for value in sample.labels.values()} & set(UNITS)

    worker.stop()
    entries = [orjson.loads(line) for line in worker.log.splitlines()]
    assert len(entries) < 10
    assert {entry["level"] for entry in entries} == {"info"}
    assert entries[-1]["message"] == "stopped"


def test_a_restarted_worker_does_not_wait_for_its_old_session(site):
    """Either wait would last half an hour, which is longer than the test's patience."""
    flag = "--session-timeout=30m"
    first = site.new_worker(flag).start().wait_until_ready()
    first.kill()
    first.start().wait_until_ready().stop()
    site.new_worker(flag).start()
    site.feed.live(30)
    site.settle()


def test_a_reset_is_durable_before_any_row_follows_it(site):
    worker = site.new_worker("--checkpoint-every=24h").start()
    site.feed.live(40)
    site.settle()
    worker.set_trap("transaction-committed", "SIGKILL")
    run_brsl("reset", site.plant_file, "--unit", UNITS[0])
    worker.wait_for_exit()
    site.feed.live(30)
    worker.start()
    records = predictions_through(site, 69)
    assert [row for row in range(70) if records[UNITS[0], row]["status"] != "ok"] == [
        *range(20),
        *range(40, 60),
    ]
    assert [row for row in range(70) if records[UNITS[1], row]["status"] != "ok"] == [*range(20)]


def test_a_plant_file_with_a_new_channel_can_be_rolled_out_one_worker_at_a_time(site):
    old, new = site.new_worker().start(), site.new_worker().start()
    site.feed.live(40)
    site.settle()
    site.wait_until_shared()
    new.kill()
    new.plant_file = site.directory / "new.toml"
    extra = '\n[models.extra]\nperiod = "1s"\ninputs = ["c"]\noutputs = ["z"]\n'
    new.plant_file.write_text(site.plant_file.read_text() + extra)
    ensure_plant_topics(load_plant(new.plant_file))
    new.start()
    site.wait_until_shared()
    site.feed.live(40)
    site.settle()
    old.stop()
    site.feed.live(40)
    site.settle()
    assert new.metric("partitions") == 4
    assert new.metric("recalibrations_total") == 0
