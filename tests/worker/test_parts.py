"""The worker's parts that need no broker."""

import gc
import logging
import random
import re
import shutil
import weakref
from pathlib import Path
from types import SimpleNamespace

import orjson
import pytest

from app.broker import free_port
from app.pipeline.intake import DEAD_LETTER_DETAILS
from app.plant import parse_plant
from app.worker import deployment
from app.worker.assignor import share
from app.worker.checkpoint.bookmark import Bookmark
from app.worker.checkpoint.changelog import Recovered
from app.worker.checkpoint.cursors import Cursors
from app.worker.checkpoint.schedule import Schedule
from app.worker.data_directory import DataDirectory
from app.worker.deployment import Survey
from app.worker.failures import Setback
from app.worker.logs import JsonFormatter, TextFormatter
from app.worker.tally import DEAD_LETTER_REASONS, Tally
from tests.pipeline.driver import BOILER
from tests.support.kafka import run_brsl

BOOKMARK_VERSION_1 = (
    b'{"version":1,"offsets":{"p.samples.a":7},"topic_ids":{"p.samples.a":"x"},'
    b'"partitions":4,"states":2,"token":"t"}'
)


def test_every_stored_form_of_the_bookmark_is_read():
    bookmark = Bookmark({"p.samples.a": 7}, {"p.samples.a": "x"}, partitions=4, states=2, token="t")
    assert Bookmark.decode(BOOKMARK_VERSION_1, "p.state") == bookmark
    assert bookmark.encode() == BOOKMARK_VERSION_1


@pytest.mark.parametrize("seed", range(20))
def test_shares_are_whole_and_even_whatever_the_members_claim(seed):
    chance = random.Random(seed)
    partitions = chance.randint(1, 12)
    claims = {f"w{n}": chance.sample(range(15), chance.randint(0, 6)) for n in range(chance.randint(1, 6))}
    shares = share(partitions, claims)
    assert sorted(number for numbers in shares.values() for number in numbers) == list(range(partitions))
    assert max(map(len, shares.values())) - min(map(len, shares.values())) <= 1
    grown = share(partitions, shares | {"new": []})
    assert all(set(grown[member]) <= set(shares[member]) for member in shares), "only the newcomer gains"


def checkpoint_times(schedule, seconds, row_every_s, rows=1, work_s=0.0):
    times = []
    for now in range(seconds):
        if now % row_every_s == 0:
            schedule.note_progress(now, rows, work_s)
        if schedule.is_due(now, units=1):
            schedule.note_checkpoint()
            times.append(now)
    return times


def test_checkpoints_are_spaced_staggered_and_brought_forward_by_much_work():
    assert checkpoint_times(Schedule(60, phase=0), 150, row_every_s=1) == [60, 120]
    assert checkpoint_times(Schedule(60, phase=0.25), 150, row_every_s=1) == [45, 105]
    assert checkpoint_times(Schedule(60, phase=0), 150, row_every_s=10) == [60, 120], (
        "a slow plant is not idle"
    )
    assert checkpoint_times(Schedule(60, phase=0), 150, row_every_s=999) == [60]
    assert checkpoint_times(Schedule(60, phase=0), 150, row_every_s=999, rows=5000) == [2]
    assert checkpoint_times(Schedule(60, phase=0), 30, row_every_s=1, work_s=1) == [10, 21]


def test_an_idle_partition_keeps_its_transactional_id_in_use():
    assert checkpoint_times(Schedule(60, phase=0), 8000, row_every_s=9999) == [60, 3661, 7262]


def test_a_topic_that_gets_its_first_id_in_a_brokers_upgrade_is_the_same_topic():
    deployment = SimpleNamespace(plant=parse_plant(BOILER), inputs=("a", "b"), partitions=4)
    bookmark, tally = Bookmark({"a": 7}, {"a": "A" * 22}, partitions=4, states=0), Tally()
    recovered = Recovered(bookmark, states=0, bytes_read=0, group_has_offsets=True)
    upgraded = Cursors(deployment, 0, recovered, Survey({"a": "x"}, [], []), tally)
    assert (upgraded.by_topic["a"].position, tally.losses) == (7, {})
    running = Cursors(deployment, 0, recovered, Survey({}, ["b"], []), tally)
    assert running.made_anew({"a": "x"}) == []
    assert running.made_anew({"a": "y", "b": "z"}) == ["a", "b"]


def test_every_reason_for_a_dead_letter_has_a_series_from_the_start():
    root = Path(__file__).parents[2]
    source = "".join(path.read_text() for name in ("app", "topics") for path in (root / name).rglob("*.py"))
    reasons = {*re.findall(r'BadRecord\(\s*"([a-z-]+)"', source), *DEAD_LETTER_DETAILS}
    assert {"malformed", "wrong-partition"} < reasons <= set(DEAD_LETTER_REASONS)


def test_a_copied_directory_or_other_topics_make_another_member(tmp_path):
    directory = DataDirectory(tmp_path / "one")
    shutil.copytree(tmp_path / "one", tmp_path / "copy")
    name = directory.member_name(["a", "b"])
    assert name == directory.member_name(["b", "a"]) != directory.member_name(["a"])
    assert name != DataDirectory(tmp_path / "copy").member_name(["a", "b"])


def test_a_name_cannot_forge_a_log_line():
    name = "unit\n2026 ERROR \x1b[31m"
    record = logging.LogRecord("brsl", logging.INFO, "", 0, "about %s", (name,), None)
    assert TextFormatter().format(record).endswith(r"about unit\n2026 ERROR \x1b[31m")
    assert orjson.loads(JsonFormatter().format(record))["message"] == f"about {name}"


@pytest.mark.parametrize("flag", ["--checkpoint-every=30", "--session-timeout=0s", "--port=70000"])
def test_a_wrong_flag_says_what_to_give(flag):
    assert "give a" in run_brsl("worker", "plant.toml", flag, status=2).stderr


def test_an_outage_leaves_no_admin_clients_waiting_for_the_garbage_collector(monkeypatch):
    monkeypatch.setattr(deployment, "SURVEY_TIMEOUT_S", 0.05)
    monkeypatch.setattr(deployment, "on_builtin_cluster", lambda: False)
    monkeypatch.delenv("BRSL_BROKERS", raising=False)
    site = deployment.Deployment(parse_plant(f'[kafka]\nbrokers = "127.0.0.1:{free_port()}"\n{BOILER}'), 1)
    first = weakref.ref(site._admin)
    gc.disable()
    try:
        with pytest.raises(Setback, match="could not look up"):
            site.survey()
        assert first() is None
    finally:
        gc.enable()
