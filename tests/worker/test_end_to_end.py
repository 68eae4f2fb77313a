import pytest

from app.broker import BuiltinCluster
from producers.simulated import simulate
from tests.faults.history import History
from tests.faults.site import Site
from tests.support.kafka import read_json, read_topic, run_brsl
from tests.worker.small_plant import small_history

pytestmark = pytest.mark.slow


def test_a_replayed_file_gives_backtests_records_across_a_restart(kafka, tmp_path, prefix):
    history = History.simulated("powerplant-switch", units=2, rows=600)
    with Site(kafka, tmp_path, prefix, history) as site:
        worker, ledger = site.new_worker("--checkpoint-every=1h").start(), site.ledger
        header, *lines = (tmp_path / "data.csv").read_text().splitlines(keepends=True)
        for first, last in ((0, 349), (350, 599)):
            part = [
                line for line in lines if history.ts[first] <= int(line.split(",")[0]) <= history.ts[last]
            ]
            (tmp_path / "part.csv").write_text(header + "".join(part))
            run_brsl("replay", site.plant_file, tmp_path / "part.csv")
            ledger.wait_for(history.ts[last], check=site.check_alive)
            worker.stop()
            if first == 0:
                worker.start()
        ledger.wait_for(history.ts[-1])
        assert ledger.deliveries[site.plant.topics.predictions] == 1200
        assert ledger.repeats == 0, "a graceful stop leaves nothing to do again"


def test_a_plain_consumer_sees_both_changes_of_the_tracking_plant(kafka, tmp_path, prefix):
    simulation = simulate("tracking-switch")
    with Site(kafka, tmp_path, prefix, History({"unit-1": simulation}, simulation.plant_toml)) as site:
        site.new_worker().start()
        run_brsl("replay", site.plant_file, "--benchmark", "tracking-switch")
        site.workers[0].wait_until_ready()

        def reports(change, switch):
            terms = [each["term"] for each in change["added" if switch.coefficient else "removed"]]
            after = change["kind"] == "change" and change["ts"] >= simulation.ts[switch.row]
            return after and change["output"] == switch.output and switch.term in terms

        def both(changes):
            return all(any(reports(change, switch) for change in changes) for switch in simulation.switches)

        assert len({switch.row for switch in simulation.switches}) == 2
        assert both(read_json(kafka.address, site.plant.topics.support_changes, both))
        for message in read_topic(kafka.address, site.plant.topics.support_changes):
            assert message.key() == b"unit-1"
            assert dict(message.headers())["ce_specversion"] == b"1.0"


def test_the_built_in_cluster_carries_a_worker_through_a_restart(tmp_path, prefix, monkeypatch):
    with BuiltinCluster() as cluster:
        for name, value in cluster.environment.items():
            monkeypatch.setenv(name, value)
        with Site(cluster, tmp_path, prefix, small_history()) as site:
            worker = site.new_worker().start()
            site.feed.live(100)
            site.settle()
            worker.stop()
            worker.start()
            site.feed.live(100)
            site.settle()
            assert site.ledger.repeats == 0


def test_a_backlog_of_one_channel_after_another_is_worked_off(apache_kafka, tmp_path, prefix):
    """It holds more waiting samples than a partition keeps in memory."""
    history = History.simulated("powerplant", units=4, rows=9000)
    with Site(apache_kafka, tmp_path, prefix, history, "partitions = 1") as site:
        worker = site.new_worker().start()
        site.feed.lopsided(history.rows, size=500)
        site.settle()
        assert worker.metric("waiting_samples") == 0
