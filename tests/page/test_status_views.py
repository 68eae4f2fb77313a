"""What `brsl status` says, on the page."""

import orjson

from app.page.ranking import Ranking
from app.page.session import unit_view
from app.page.spans import SpanReader
from app.status.recent_letters import RECENT_MS
from tests.page.support import (
    START,
    dead_letter_of,
    delayed,
    make_batch,
    make_plant,
    publish,
    serving,
    unpredicted,
)
from tests.page.test_board import LATE_NOX, board_of, overview
from tests.support.kafka import wait_until
from topics.errors import RunError

NOW_MS = START + 119_000


def add_letters(board, *letters):
    for offset, (published_ms, unit, reason) in enumerate(letters):
        board.add_letter(0, offset, dead_letter_of(unit, reason, published_ms)[1], published_ms)
    return board


def test_a_unit_shows_its_progress_its_silent_channels_and_its_recent_letters():
    batch = unpredicted(unpredicted(make_batch("u", 120)), slice(110, None), missing="air")
    board = board_of(batch, plant=make_plant(baseline=2000))
    add_letters(board, *((ms, "u", "late") for ms in (NOW_MS - RECENT_MS, NOW_MS, START, NOW_MS)))
    status = orjson.loads(orjson.dumps(unit_view(board, Ranking(board), "boiler", "u", "")["status"]))
    assert status["lines"] == [
        ["status", ["missing-input: its last row had no good value of air"]],
        ["last row", [NOW_MS, ", missing-input"]],
        ["calibration", ["110 of 300 rows"]],
        ["baseline", ["120 of 2,000 rows"]],
        ["silent", ["air"]],
    ]
    [letters] = status["letters"]
    assert letters["words"] == ["2 dead letters, late on air, the last at ", NOW_MS]
    assert letters["fix"] == "mend late"


def test_calibration_is_that_of_the_output_that_all_wait_for():
    board = board_of(unpredicted(delayed(make_batch("u", 120), 20, every=10)), plant=LATE_NOX)
    (_, [why]), _, (_, [rows]) = unit_view(board, Ranking(board), "boiler", "u", "")["status"]["lines"]
    assert ("a good value of nox and" in why, rows) == (True, "10 of 300 rows")


def test_a_model_that_can_start_without_an_output_does_not_wait_for_it():
    batch = unpredicted(make_batch("u", 120))
    batch.measured[:, 1] = float("nan")
    [unit] = overview(board_of(batch, plant=make_plant(missing_inputs="estimate")))["units"]
    assert [each["text"] for each in unit["conditions"]] == ["no value from nox", "120 of 300 rows"]


def test_letters_name_units_that_have_no_row_and_show_a_damaged_state():
    board = board_of(make_batch("damaged", 100), make_batch("mended", 120))
    damage = [(START + 110_000, unit, "damaged-state") for unit in ("damaged", "mended")]
    view = overview(add_letters(board, *damage, (START, "new", "malformed"), (START, None, "missing-key")))
    assert [(each["unit"], each["model"]) for each in view["letters"]["listed"]] == [
        (None, None),
        ("damaged", "boiler"),
        ("mended", "boiler"),
        ("new", None),
    ]
    [alarm] = view["alarms"]["standing"]
    assert (alarm["unit"], alarm["kind"]) == ("damaged", "damaged")
    assert "brsl reset PLANT --unit damaged --model boiler" in alarm["summary"]


def test_the_page_goes_on_where_dead_letters_may_not_be_read(plant, monkeypatch):
    def partitions(reader, topic, allowed=SpanReader.partitions):
        if topic == plant.topics.dead_letters:
            raise RunError("not authorized")
        return allowed(reader, topic)

    monkeypatch.setattr(SpanReader, "partitions", partitions)
    publish(plant, make_batch("u", 10))
    with serving(plant) as server:
        server.view_when("overview", lambda view: view["total"] == 1)
        assert wait_until(lambda: server.ask("overview")["status"]["letters_problem"]) == "not authorized"
        assert server.ask("overview")["status"]["problem"] is None
