"""Plays the timelines of docs/rows.md and docs/soft-sensing.md, from their own tables."""

import re

import numpy as np
import pytest

from brsl_engine import Dictionary, Model, Settings
from tests.manual.pages import first_table, section
from tests.pipeline.driver import Partition, at

TICK_S = 0.25


def span(text):
    """`3`, `3 to 5` or `none`."""
    ends = [float(number) for number in re.findall(r"[\d.]+", text)]
    return np.arange(ends[0], ends[-1] + 1).tolist() if ends else []


def partition_for(text, more=""):
    """Its clock is the timeline's, and its channels have the keys that the text shows."""
    channels = "".join(re.findall(r"```toml\n(.*?)```", text, re.DOTALL))
    inputs = ["fuel", "valve"] if "valve" in channels else ["fuel"]
    plant = f'{channels}[models.boiler]\nperiod = "1s"\ninputs = {inputs}\noutputs = ["steam"]\n{more}'
    partition = Partition(plant, clock_ms=lambda: at(partition.now))
    return partition


@pytest.mark.parametrize(
    ("heading", "letters"),
    [
        ("A sensor dies", []),
        ("A gateway drops out, and back-fills", []),
        ("One scan is stamped ahead", ["conflict"] * 2),
        ("The data ends", []),
    ],
)
def test_rows_close_when_the_timeline_says(heading, letters):
    text = section("rows.md", heading)
    partition, lines = partition_for(text), first_table(text)
    seconds = [span(line[0]) for line in lines]
    ends = [*(each[0] for each in seconds[1:]), seconds[-1][-1] + 1]
    partition.now = seconds[0][0]
    for (clock, arrives, closing, _), own, end in zip(lines, seconds, ends, strict=True):
        closed = len(partition.predictions)
        while partition.now < end:
            for channel, stamps in re.findall(r"`(\w+)(.*?)`", arrives) if partition.now in own else ():
                for stamp in span(stamps) or [partition.now]:
                    partition.send(stamp, **{channel: partition.now})
            partition.run()
            partition.now += TICK_S
        assert partition.row_times()[closed:] == span(closing), clock
    assert partition.reasons() == letters


@pytest.mark.parametrize(("key", "steam"), [("", [None, 10]), ('tolerance = "200ms"', [10, 11])])
def test_wavering_stamps_fall_in_the_rows_that_the_table_says(key, steam):
    text = section("rows.md", "Stamps waver around the row's time")
    partition = partition_for(text, key)
    partition.now = 12.0
    for scan, stamps, *_ in first_table(text):
        for channel, stamp in re.findall(r"`(\w+) (.*?)`", stamps):
            partition.send(float(stamp), **{channel: float(scan)})
    partition.run(10)
    assert partition.row_times()[:2] == [10, 11]
    assert [row["outputs"]["steam"]["measured"] for row in partition.predictions[:2]] == steam


@pytest.mark.parametrize(
    ("heading", "delay", "is_measured"),
    [
        ("Every row, two rows late", 2, lambda row: True),
        ("The analyser drops out", 0, lambda row: not 401 <= row <= 403),
        ("Every fourth row, from the start", 0, lambda row: row % 4 == 0),
        ("Every row at first, and every fourth since row 200", 0, lambda row: row < 200 or row % 4 == 0),
    ],
)
def test_results_are_learned_when_the_timeline_says(heading, delay, is_measured):
    random = np.random.default_rng(0)
    x = random.normal(size=(421, 1))
    y = np.convolve(x[:, 0] + 0.05 * random.normal(size=421), 0.8 ** np.arange(100))[:421]
    y[[not is_measured(row) for row in range(421)]] = np.nan
    model = Model(Dictionary(["x"], ["y"], output_lags=2), Settings(calibration=50), delays={"y": delay})
    lines = first_table(section("soft-sensing.md", heading))
    first = int(span(lines[0][0])[0])
    model.run(x[:first], y[:first])
    for rows, comes, learned, _ in lines:
        rows, before = [int(row) for row in span(rows)], model.equation().rows
        model.run(x[rows], y[rows])
        results = sum(is_measured(row - delay) for row in rows)
        assert (comes == "none") == (results == 0), rows
        assert model.equation().rows - before == results * learned.startswith("Yes"), rows
