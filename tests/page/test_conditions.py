"""Conditions, baselines and stops, as the board and the report hold them."""

import random

import numpy as np
import orjson
import pytest

from app.page import episodes
from app.page.board import Board
from app.page.episodes import ConditionLog, condition_view
from app.page.ranking import Ranking
from app.page.session import unit_view
from app.page.trends import UnitTrends
from tests.page.support import START, judged, make_batch, make_plant, records_of, stopped, with_condition
from tests.page.test_board import board_of, feed, kinds, overview
from tests.page.test_report import split

WATCHED = make_plant(baseline=100)


def opened(plant, batch):
    board = board_of(make_batch(batch.unit, 1), plant=plant)
    board.open(batch.model, batch.unit)
    feed(board, records_of(plant, batch))
    return unit_view(board, Ranking(board), batch.model, batch.unit, "")


def test_only_a_unit_that_is_judged_against_a_baseline_is_normal():
    unjudged = judged(make_batch("unjudged", 300))
    unjudged.departure[250:] = np.nan
    batches = [
        judged(make_batch("healthy", 300), slice(100, None)),
        judged(make_batch("new", 300), slice(0)),
        judged(make_batch("accepted", 300), slice(298)),
        make_batch("untold", 50, first=250),
        unjudged,
    ]
    view = overview(board_of(*batches, plant=WATCHED))
    assert {row["unit"]: (row["watch"]["kind"], row["watch"]["text"][:14]) for row in view["units"]} == {
        "healthy": ("normal", ""),
        "new": ("learning", "60 of 100 rows"),
        "accepted": ("learning", "60 of 100 rows"),
        "untold": ("learning", "50 of 100 rows"),
        "unjudged": ("unjudged", "its rows could"),
    }
    assert overview(board_of(*batches))["counts"] == {"no-baseline": 5}


def test_the_alarm_list_does_not_depend_on_order_or_repeats():
    batch = judged(make_batch("u", 300))
    for row, state in ((110, "raised"), (120, "cleared"), (200, "raised"), (210, "updated")):
        with_condition(batch, row, state)
    with_condition(with_condition(batch, 250, kind="stuck", channel="air"), 260, "cleared", "stuck", "air")
    records = records_of(WATCHED, batch)
    # A worker that crashed is part of the way through sending them again.
    places = list(enumerate(records + records[-6:-1]))
    for seed in range(3):
        board = Board(WATCHED)
        for offset, (topic, _, value) in random.Random(seed).sample(2 * places, 2 * len(places)):
            board.add(topic, 0, offset, value, orjson.loads(value)["ts"])
        alarms = overview(board)["alarms"]
        assert [(each["ts"] - START, each["summary"]) for each in alarms["standing"]] == [
            (200_000, "deviation of pressure updated")
        ]
        assert [each["cleared_ts"] - START for each in alarms["cleared"]] == [260_000, 120_000]
        assert kinds(board) == {"u": ["deviation"]}


def test_a_condition_stands_however_many_come_and_go_after_it(monkeypatch):
    monkeypatch.setattr(episodes, "MAX_RECORDS", 10)
    batch, log = with_condition(make_batch("u", 101), 0, kind="stuck"), ConditionLog()
    for row in range(1, 101):
        with_condition(batch, row, "raised" if row % 2 else "cleared")
    for offset, record in enumerate(batch.conditions):
        log.add(condition_view(record), offset)
    assert [each["kind"] for each in log.episodes if each["cleared_ts"] is None] == ["stuck"]
    assert len(log.episodes) <= 11


@pytest.mark.parametrize("fields", [{"kind": "novel"}, {"onset_ts": 10**17}, {"terms": [1]}])
def test_a_condition_of_another_shape_is_left_out(fields):
    board = board_of(make_batch("u", 10), plant=WATCHED)
    [record] = with_condition(make_batch("u", 10), 5).conditions
    board.add(board.conditions, 0, 0, orjson.dumps(record | fields), 0)
    assert (board.unreadable, kinds(board)) == (True, {"u": []})


def test_a_missing_input_is_told_once_even_where_rows_are_still_predicted():
    def lacking(unit, judged_rows):
        batch = judged(make_batch(unit, 300), judged_rows)
        batch.notes = {row: {"missing": ["air"]} for row in range(280, 300)}
        return batch

    dead = with_condition(lacking("dead", slice(None)), 290, kind="silent", channel="air")
    board = board_of(lacking("new", slice(0)), dead, plant=WATCHED)
    assert kinds(board) == {"dead": ["silent"], "new": ["silent-channel"]}


def test_an_output_may_be_null_while_the_others_are_predicted():
    board = board_of(make_batch("u", 1))
    board.open("boiler", "u")
    [(topic, key, value)] = records_of(WATCHED, make_batch("u", 1, first=1))
    record = orjson.loads(value)
    record["outputs"]["nox"] = None
    snapshot = record | {"outputs": {"nox": None}}
    feed(board, [(topic, key, orjson.dumps(record)), (board.models, key, orjson.dumps(snapshot))])
    pressure, nox = unit_view(board, Ranking(board), "boiler", "u", "nox")["outputs"]
    assert (pressure["predicted"] > 0, np.isnan(nox["predicted"]), nox["equation"]) == (True, True, None)


def test_an_angle_is_scored_and_drawn_across_its_wrap():
    batch = make_batch("u", 100)
    expected = batch.measured[:, 0].copy()
    batch.measured[::2, 0] += 360
    pressure, _ = opened(make_plant(channels={"pressure": {"angle": 360}}), batch)["outputs"]
    assert pressure["coverage"] == 1
    assert pressure["chart"]["measured"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("size", [1, 37, 1000])
def test_trends_keep_every_stop_and_extreme_whatever_the_batches(size):
    batch, trends = stopped(stopped(make_batch("u", 1000), slice(30, 80)), slice(990, None)), UnitTrends()
    values = np.random.default_rng(0).integers(0, 999, (1000, 3)).astype(float)
    for number, part in enumerate(split(batch, size)):
        part.inputs, part.departure = (values[number * size :][:size, columns] for columns in ([0, 1], 2))
        trends.add(part, 130)
    view, runs = trends.view(["fuel", "air"], 130), values.reshape(-1, 8, 3)
    assert view["stops"] == [[START + 30_000, START + 79_000], [START + 990_000, START + 999_000]]
    assert view["stops"] == opened(WATCHED, batch)["trends"]["stops"]
    assert view["departure"]["series"] == [["departure", [runs[..., 2].max(1).tolist()]]]
    assert view["inputs"]["series"][1] == [
        "air",
        [runs[..., 1].min(1).tolist(), runs[..., 1].max(1).tolist()],
    ]
