"""`brsl state` beside running workers, which would not checkpoint of themselves."""

import json

import pytest

from app.cli import main
from tests.faults.history import History
from tests.faults.site import Site
from tests.support.kafka import read_json, wait_until

pytestmark = pytest.mark.slow

NEVER_DUE = "--checkpoint-every=30m"
SLACK = ("--session-timeout=20s", "--delivery-timeout=60s")


def test_a_running_plant_is_moved_and_a_unit_is_removed(apache_kafka, tmp_path, prefix, capsys):
    history, backup = History.ailing(3, 400, seed=0), str(tmp_path / "backup")
    for name in ("old", "new"):
        (tmp_path / name).mkdir()
    with (
        Site(apache_kafka, tmp_path / "old", prefix, history) as old,
        Site(apache_kafka, tmp_path / "new", f"{prefix}-new", history, "partitions = 3") as new,
    ):
        first = old.new_worker(NEVER_DUE, *SLACK).start().wait_until_ready()
        old.feed.blocks(270)
        old.settle()
        old.feed.live(5)
        old.settle()
        assert main(["state", "export", str(old.plant_file), backup]) == 0

        gone = next(iter(history.units))
        wait_until(lambda: gone in first.request("/page/overview.json")[1], what="the page to show the unit")
        assert main(["state", "remove", str(old.plant_file), "--unit", gone]) == 0
        wait_until(
            lambda: gone not in first.request("/page/overview.json")[1], what="the page to drop the unit"
        )
        assert first.metric("units") <= 2
        capsys.readouterr()
        assert main(["status", str(old.plant_file), "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
        assert (report["workers"], {each["unit"] for each in report["units"]}) == (
            1,
            {*history.units} - {gone},
        )
        news = [
            each
            for each in read_json(apache_kafka.address, old.plant.topics.conditions)
            if each["unit"] == gone
        ]
        assert (news[-1]["state"], news[-1]["by"]) == ("cleared", "remove")
        first.kill()

        second = new.new_worker(NEVER_DUE, *SLACK).start().wait_until_ready()
        assert main(["state", "import", str(new.plant_file), backup]) == 0
        assert "warning" not in capsys.readouterr().err
        for records in new.ledger.unseen.values():
            for digest in [digest for digest, ts in records.items() if ts < history.ts[275]]:
                del records[digest]
        new.feed.sent_rows = 275
        new.feed.blocks(125)
        new.settle()
        assert second.metric("losses_total") == 0
