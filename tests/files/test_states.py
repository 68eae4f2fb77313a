"""Tags that say On and Off."""

from datetime import timedelta

import pytest

from tests.files.exports import ROWS, TAGS, TIMES, Read, expected, long, ms, wide, write

FAN = {"fan": "fan"}
STATES = [row // 7 % 2 for row in range(len(ROWS))]
RIGHT = {("unit-1", "fan"): list(zip(map(ms, TIMES), STATES, strict=True))}


def read_fan(tmp_path, cells):
    lines = [f"{t},{cell}" for t, cell in zip(TIMES, cells, strict=False)]
    read = Read(
        write(tmp_path, ["Time,feed,fan", *(line.replace(",", ",5,") for line in lines)]),
        tags=FAN | {"feed": "feed"},
    )
    return [value for _, value in read.samples["unit-1", "fan"]], read


@pytest.mark.parametrize(
    "words",
    [
        "Off/On",
        "CLOSED/OPEN",
        "stopped/running",
        "No/Yes",
        "Aus/Ein",
        "Manual/Auto",
        "Low/High",
        "Arrêt/Marche",
    ],
)
def test_two_words_are_0_and_1_in_any_layout(tmp_path, words):
    cells = [words.split("/")[state] for state in STATES]
    beside = [f"{line},{cell}" for line, cell in zip(wide(), ["fan", *cells], strict=True)]
    own = [f"{t},{cell}" for t, cell in zip(TIMES, cells, strict=True)]
    for lines in (beside, [*long("tag,time,value", "{tag},{t},{v}"), *(f"fan,{line}" for line in own)]):
        read = Read(write(tmp_path, lines), tags=TAGS | FAN)
        assert (read.samples, read.counts.samples_used) == (expected() | RIGHT, 480)
        assert "read {1!r} as 1 and {0!r} as 0 in 'fan'".format(*words.split("/")) in read.text
        assert "read as missing" not in read.text
    for lines in (["Time,Value", *own], ["Tag,Time,State", *(f"fan,{line}" for line in own)]):
        assert Read(write(tmp_path, lines, "fan.csv"), tags=FAN).samples == RIGHT


@pytest.mark.parametrize("words", [("Off", "On"), ("False", "True")])
def test_a_state_keeps_its_own_time_column(tmp_path, words):
    lines = [
        f"{t + timedelta(days=1)},1.5,{t},{words[state]}" for t, state in zip(TIMES, STATES, strict=True)
    ]
    assert Read(write(tmp_path, ["Time,feed,Time,fan", *lines]), tags=FAN).samples == RIGHT


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["On", "I/O Timeout", "OFF", "1", "on"], [1, None, 0, 1, 1]),
        (["Running", "Stopped", "Standby"], [1, 0, 0]),
        (["On", "On", "On"], [1, 1, 1]),
        (["12.5", "Off", "Open", "13"], [12.5, None, None, 13]),
        (["Off"] * 100 + ["12.5"], [None] * 100 + [12.5]),
        (["Off", "Low", "High"], [None] * 3),
        (["On", "Off", "Auto"], [None] * 3),
        (["Fault", "Fault", "Fault"], [None] * 3),
        (["Bad Input", "Shutdown", "Bad Input"], [None] * 3),
    ],
)
def test_status_text_is_no_state(tmp_path, cells, values):
    found, read = read_fan(tmp_path, cells)
    assert found == values
    assert read.counts.samples_missing["text"] == values.count(None)
    assert ("read as missing" in read.text) == (None in values)
