"""`brsl state`, on a real broker."""

import threading

import orjson
import pytest

from app.page.board import Board
from app.page.follower import Follower
from app.pipeline.control import Reset
from app.pipeline.shard import Shard
from app.upkeep.topic_access import PartitionReader
from app.worker.checkpoint import parts
from tests.support.kafka import wait_until
from tests.upkeep.stand_in import ROWS, UNITS, unbroken
from topics.cluster import connect
from topics.publisher import Publisher

pytestmark = pytest.mark.slow

KEY = b"boiler/unit-1"


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "plant.brsl"


@pytest.fixture
def old(deploy, backup):
    """Exported amid a fault, with one channel ahead of the rows."""
    old = deploy()
    old.send(0, 290)
    old.send(290, 300)
    old.work()
    old.send(300, 320, channels=["fuel"])
    old.work()
    assert old.brsl("state export", backup) == 0
    return old


def distinct(records):
    return list({orjson.dumps(each): each for each in records}.values())


def test_a_move_to_more_partitions_goes_on_as_if_unbroken(deploy, old, backup, monkeypatch):
    new = deploy(partitions=3)
    with Publisher(new.plant.kafka) as publisher:
        publisher.send(new.plant.topics.control, b"unit-1", Reset("boiler", 1).encode())
    monkeypatch.setattr(parts, "PART_BYTES", 3000)
    assert new.brsl("state import", backup) == 0
    assert b"/part/1/" + KEY in new.stored()
    assert new.published("conditions", "unit-1") == old.published("conditions", "unit-1") != []
    # The samples that came with the file must outlast a restart that finds some of them still waiting.
    new.send(300, 310, channels=["air", "steam"])
    new.work()
    new.send(310, ROWS, channels=["air", "steam"])
    new.send(320, ROWS, channels=["fuel"])
    new.work()
    for unit in UNITS:
        assert new.published("predictions", unit) == unbroken(unit)["predictions"][300:]
        assert new.published("conditions", unit) == unbroken(unit)["conditions"]
        assert new.published("models", unit) == unbroken(unit)["models"][-31:]
    assert unbroken("unit-1")["conditions"][-1]["state"] == "cleared"
    assert new.published("dead_letters") == []


def test_an_alarm_that_waits_for_a_fit_moves_and_is_removed_with_its_state(deploy, backup, monkeypatch):
    old, new = deploy(), deploy()
    old.send(0, 300)
    with monkeypatch.context() as busy:
        busy.setattr(Shard, "has_chores", False)
        old.work()
    assert old.published("conditions") == []
    assert old.brsl("state export", backup) == new.brsl("state import", backup) == 0
    new.work()
    assert new.published("conditions", "unit-1") == unbroken("unit-1")["conditions"][:1]
    assert old.brsl("state remove", "--unit", "unit-1") == 0
    assert [key for key in old.stored() if key.endswith(KEY)] == []


def test_a_clash_is_refused_before_anything_is_written(deploy, old, backup, capsys):
    new = deploy(partitions=2)
    new.send(0, 5, units=UNITS[1:])
    new.work()
    before = new.stored()
    assert new.brsl("state import", backup) == 2
    assert f"already has a state for model 'boiler' of unit {UNITS[1]!r}" in capsys.readouterr().err
    assert (new.stored(), new.published("conditions"), new.published("models")) == (before, [], [])
    assert new.brsl("state import", backup, "--replace") == 0


def test_a_damaged_state_is_brought_back_and_catches_up_alone(old, backup, capsys):
    old.overwrite({KEY: b"rubbish"})
    old.send(300, 380, channels=["air", "steam"])
    old.send(320, 380, channels=["fuel"])
    old.work()
    # Its neighbour would take the samples that are read again, were they not barred.
    assert old.brsl("reset", "--unit", UNITS[1], "--rewind", "--keep-model") == 0
    old.work()
    assert old.brsl("state export", backup.with_name("later")) == 0
    assert "'unit-1' is damaged, and is left out" in capsys.readouterr().err
    assert old.brsl("state import", backup, "--unit", "unit-1") == 0
    assert old.stored()[b"/damaged/" + KEY] == b"rubbish"
    old.work()
    assert old.published("predictions", "unit-1") == unbroken("unit-1")["predictions"][:380]
    assert len(old.published("predictions", UNITS[1])) == 380


def test_a_lost_changelog_is_restored_and_catches_up(old, backup):
    old.send(300, ROWS, channels=["air", "steam"])
    old.send(320, ROWS, channels=["fuel"])
    old.work()
    cluster = connect(old.plant.kafka)
    cluster.admin.delete_topics([old.plant.topics.state])[old.plant.topics.state].result(60)
    wait_until(lambda: old.plant.topics.state not in connect(old.plant.kafka).partitions)
    assert old.brsl("topics") == old.brsl("state import", backup) == 0
    old.work()
    for kind in ("predictions", "conditions"):
        assert distinct(old.published(kind, "unit-1")) == unbroken("unit-1")[kind]
    assert len(old.published("predictions", "unit-1")) == 2 * ROWS - 300


def test_a_removed_unit_stays_away_until_it_is_imported(old, backup):
    assert old.brsl("state remove", "--unit", "unit-2") == 2
    for unit in UNITS:
        assert old.brsl("state remove", "--unit", unit) == 0
    assert [each["state"] for each in old.published("conditions", "unit-1")][-1] == "cleared"
    old.work()
    assert old.brsl("state export", backup) == 2
    assert old.brsl("state import", backup, "--unit", "unit-1") == 0
    old.send(300, ROWS, ["unit-1"], ["air", "steam"])
    old.send(320, ROWS, ["unit-1"], ["fuel"])
    old.work()
    assert old.published("predictions", "unit-1") == unbroken("unit-1")["predictions"]
    news = distinct(old.published("conditions", "unit-1"))
    assert [each["state"] for each in news if each["state"] != "updated"] == ["raised", "cleared"] * 2
    # Once nothing of it is left to read, not even a blank state is kept.
    assert old.brsl("state remove", "--unit", "unit-1") == 0
    assert KEY not in old.stored()


def test_a_removed_unit_leaves_the_page_in_whatever_order_that_reads(old):
    assert old.brsl("state remove", "--unit", "unit-1") == 0
    with PartitionReader(old.plant.kafka) as reader:
        messages = [each for topic in Board(old.plant).topics for each in reader.whole(topic)]
    for order in (messages, messages[::-1]):
        follower = Follower(old.plant, threading.Event())
        follower._add(order)
        assert list(follower.board.pulses) == [("boiler", UNITS[1])]


def test_wrapped_keys_go_where_their_producer_puts_them(deploy, backup, capsys):
    def wrapped(unit):
        return orjson.dumps({"unit": unit})

    units, old, new = [f"unit-{number}" for number in range(4)], deploy(partitions=2), deploy(partitions=3)
    old.send(0, 60, units, key=wrapped)
    old.work()
    assert old.brsl("state export", backup) == 0
    assert new.brsl("state import", backup) == 2
    assert "start the producers" in capsys.readouterr().err
    new.send(60, 70, units, key=wrapped)
    assert new.brsl("state import", backup) == 0
    new.work()
    assert [each["status"] for each in new.published("predictions")] == ["ok"] * 40


def test_an_edit_is_priced_beforehand_and_a_file_for_other_models_is_refused(old, backup, capsys):
    assert old.brsl("topics", "--check") == 0
    assert "keeps all that is learned (2 states)" in capsys.readouterr().out
    old.file.write_text(old.file.read_text().replace('"air"]', '"air", "draught"]'))
    assert old.brsl("topics", "--check") == 2
    assert (
        "model 'boiler' of 2 units ('a/b é', 'unit-1') would go on without draught" in capsys.readouterr().out
    )
    old.file.write_text(old.file.read_text().replace('period = "1s"', 'period = "2s"'))
    assert old.brsl("state import", backup) == 2
    assert "fits the plant file" in capsys.readouterr().err
