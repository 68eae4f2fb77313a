"""What the overview makes of records, with no broker."""

import random
import threading
import time

import numpy as np
import orjson
import pytest

from app.page import board as board_module
from app.page.backlog import MAX_GAPS, Backlog, TopicRewoundError
from app.page.board import Board
from app.page.budget import CpuBudget
from app.page.ranking import Ranking
from app.page.session import unit_view
from app.page.trace import MAX_ROWS
from tests.page.support import (
    START,
    delayed,
    make_batch,
    make_plant,
    records_of,
    stopped,
    unpredicted,
    with_change,
)

PLANT = make_plant()
LATE_NOX = make_plant(channels={"nox": {"delay": "30s"}})
YEAR_MS = 365 * 86_400_000


def feed(board, records, lag_ms=0):
    """Each record is published `lag_ms` after its own time."""
    for offset, (topic, _, value) in enumerate(records):
        published_ms = orjson.loads(value)["ts"] + lag_ms
        board.add(topic, 0, offset, value, published_ms)
        board.checked_ms = max(board.checked_ms, published_ms)
    assert not board.unreadable
    return board


def board_of(*batches, plant=PLANT, lag_ms=0):
    board = Board(plant)
    board.backlogs[board.predictions, 0] = Backlog(board.predictions, 0)
    return feed(board, records_of(plant, *batches), lag_ms)


def overview(board, search="", condition="", start=0):
    return Ranking(board).overview(search, condition, start, 50)


def kinds(board):
    return {row["unit"]: [each["kind"] for each in row["conditions"]] for row in overview(board)["units"]}


def test_units_that_need_attention_come_first():
    off, dead = make_batch("off", 300), make_batch("dead-output", 300)
    off.measured[200:, 1] += 5
    dead.measured[290:, 0] = np.nan
    board = board_of(
        make_batch("unit-10", 300),
        make_batch("unit-2", 300),
        unpredicted(make_batch("new", 300)),
        off,
        dead,
        unpredicted(make_batch("dead-input", 300), slice(290, None), missing="air"),
        make_batch("gone", 200),
        with_change(make_batch("changed-before", 300), 100),
        with_change(make_batch("changed-since", 300), 200),
    )
    view = overview(board)
    assert [(row["unit"], *(each["text"] for each in row["conditions"])) for row in view["units"]] == [
        ("changed-since", "pressure now depends on fuel*air"),
        ("changed-before", "pressure now depends on fuel*air"),
        ("gone", "no row for 100 s"),
        ("dead-input", "no value from air"),
        ("dead-output", "no value from pressure"),
        ("off", "nox was inside its interval 50% of the time"),
        ("new", "300 of 300 rows"),
        ("unit-2",),
        ("unit-10",),
    ]
    assert view["counts"] == {
        "changed": 2,
        "silent-unit": 1,
        "silent-channel": 2,
        "poor-coverage": 1,
        "calibrating": 1,
        "no-baseline": 9,
    }
    assert [row["unit"] for row in overview(board, "BOILER dead", "silent-channel", 1)["units"]] == [
        "dead-output"
    ]


@pytest.mark.parametrize("lag_ms", [0, YEAR_MS])
def test_a_change_is_recent_by_the_units_own_time(lag_ms):
    board = board_of(with_change(make_batch("u", 100), 50), lag_ms=lag_ms)
    assert kinds(board) == {"u": ["changed"]}
    feed(board, records_of(PLANT, make_batch("u", 10, first=9 * 3600)), lag_ms)
    assert kinds(board) == {"u": []}
    assert len(overview(board)["changes"]) == 1


def test_the_end_of_a_replay_is_not_silence_but_the_end_of_live_rows_is():
    for lag_ms, expected in ((YEAR_MS, []), (0, ["silent-unit"])):
        board = board_of(make_batch("whole", 300), make_batch("short", 100), lag_ms=lag_ms)
        board.checked_ms += 600_000
        assert kinds(board) == {"short": ["silent-unit"], "whole": expected}
        assert Ranking(board).status()["quiet_since_ms"] == START + 299_000 + lag_ms


def test_a_unit_that_is_off_is_neither_silent_nor_short_of_a_channel():
    resting, back = stopped(make_batch("resting", 200), slice(100, None)), make_batch("back", 300)
    resting.departure = np.full(200, np.nan)
    stopped(back, slice(200, 298)).measured[298:, 1] = np.nan
    assert kinds(board_of(resting, back)) == {"resting": ["off"], "back": []}


def test_a_unit_is_not_called_silent_for_records_that_were_passed_over():
    board = board_of(make_batch("heard", 300), make_batch("missed", 100))
    board.backlogs[board.predictions, 0].unbroken_since_ms = board.checked_ms - 1000
    assert kinds(board)["missed"] == []


@pytest.mark.parametrize("plant", [PLANT, LATE_NOX])
@pytest.mark.parametrize(("stops_at", "expected"), [(600, []), (500, ["silent-channel"])])
def test_a_rare_output_is_silent_only_by_its_own_pace(plant, stops_at, expected):
    batch = make_batch("u", 600)
    batch.measured[stops_at:, 1] = batch.measured[np.arange(600) % 20 > 0, 1] = np.nan
    if plant is LATE_NOX:
        delayed(batch, 30, every=20)
        batch.notes = {row: note for row, note in batch.notes.items() if row - 30 < stops_at}
    assert kinds(board_of(batch, plant=plant)) == {"u": expected}


def test_order_and_repeats_change_nothing_and_late_values_are_scored():
    batch = make_batch("u", 2500)
    batch.measured[::4, 1] += 5
    expected = batch.measured[-MAX_ROWS:-30, 1].copy()
    records = records_of(LATE_NOX, with_change(delayed(batch, 30), 2400))
    views = []
    for order in (records, records[::-1], random.Random(1).sample(2 * records, 2 * len(records))):
        board = feed(Board(LATE_NOX), order[:1])
        board.open("boiler", "u")
        views.append(unit_view(feed(board, order), Ranking(board), "boiler", "u", "nox"))
    assert orjson.dumps(views[0]) == orjson.dumps(views[1]) == orjson.dumps(views[2])
    assert len(views[0]["events"]) == 1
    assert [output["coverage"] for output in views[0]["outputs"]] == [1, 0.75]
    assert views[0]["outputs"][1]["chart"]["measured"][:-30] == pytest.approx(expected, abs=1e-3)


def test_a_reset_unit_shows_no_old_equation():
    board = board_of(make_batch("u", 1))
    board.open("boiler", "u")
    feed(board, records_of(PLANT, with_change(make_batch("u", 100), 50)))
    assert unit_view(board, Ranking(board), "boiler", "u", "")["outputs"][0]["equation"]
    feed(board, records_of(PLANT, unpredicted(make_batch("u", 5, first=100))))
    assert unit_view(board, Ranking(board), "boiler", "u", "")["outputs"][0]["equation"] is None


@pytest.mark.parametrize(
    "value",
    [
        b"{",
        b"[]",
        b"null",
        b'{"model":"boiler","unit":"u","ts":1e99}',
        b'{"model":"boiler","unit":"u","ts":5}',
    ],
)
def test_foreign_records_are_left_out_and_mentioned(value):
    board = board_of(make_batch("u", 10))
    board.open("boiler", "u")
    before = overview(board)
    for topic in (board.predictions, board.changes, board.models):
        board.add(topic, 0, 99, value, 0)
    assert overview(board) == before
    assert unit_view(board, Ranking(board), "boiler", "u", "")["events"] == []
    assert "not brsl's" in Ranking(board).status()["notices"][0]


def test_units_and_open_units_are_limited(monkeypatch):
    monkeypatch.setattr(board_module, "MAX_UNITS", 20)
    board = board_of(*(make_batch(f"u{n}", 1) for n in range(25)), make_batch("u0", 1, model="retired"))
    for model, unit in board.pulses:
        board.open(model, unit)
    assert (len(board.pulses), len(board.traces)) == (20, board_module.MAX_OPEN_UNITS)
    assert "more units" in Ranking(board).status()["notices"][0]


def test_a_backlog_reads_the_newest_first_and_in_the_end_everything():
    backlog, read, end, chance = Backlog("t", 0), np.zeros(60_000, bool), 0, random.Random(0)

    def read_span():
        span = backlog.next_span(10)
        read[span.start : span.stop] = True
        backlog.mark_read(span, len(span), span.start + 1)
        # An offset stands in for the time of its record.
        assert read[max(backlog.unbroken_since_ms - 1, 0) : end].all()

    for _ in range(2 * MAX_GAPS + 50):
        end += chance.randint(1, 120)
        backlog.grow(0, end)
        read_span()
        assert read[end - 1]
    while backlog.unread:
        read_span()
    assert (read.sum(), backlog.unbroken_since_ms) == (end, 0)
    with pytest.raises(TopicRewoundError):
        backlog.grow(0, end - 1)


def test_a_backlog_goes_no_deeper_than_told_and_hurries_through_compacted_offsets():
    backlog, spans = Backlog("t", 0, depth=1_000_000), []
    backlog.grow(0, 5_000_000)
    while backlog.unread:
        spans.append(backlog.next_span(1000))
        backlog.mark_read(spans[-1], 1, 7)
    assert spans[-1].start == 4_000_000
    assert len(spans) < 20
    assert backlog.unbroken_since_ms == 7


def test_the_budget_sleeps_off_what_was_used(monkeypatch):
    clock, stop = {"wall": 0.0, "cpu": 0.0}, threading.Event()
    monkeypatch.setattr(time, "monotonic", lambda: clock["wall"])
    monkeypatch.setattr(time, "thread_time", lambda: clock["cpu"])
    stop.wait = lambda seconds: clock.update(wall=clock["wall"] + seconds)
    budget = CpuBudget(0.05, 1.0, stop)
    for _ in range(110):
        budget.pay()
        clock.update(wall=clock["wall"] + 0.1, cpu=clock["cpu"] + 0.1)
    budget.pay()
    assert clock["cpu"] == pytest.approx(1.0 + 0.05 * clock["wall"])
