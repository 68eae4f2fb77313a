"""`brsl reset` on a running worker, with topics at Kafka's default size limit."""

import itertools

import orjson
import pytest

from app.cli import main
from app.pipeline import command_parts
from tests.support.kafka import wait_until
from tests.worker.small_plant import START_TS, UNITS, predictions_through
from topics.publisher import Publisher
from topics.samples import encode_sample


@pytest.mark.slow
def test_a_damaged_unit_is_brought_back_from_a_fitted_model_and_another_is_wound_back(site, monkeypatch):
    topics, plant_file = site.plant.topics, str(site.plant_file)
    for topic in (topics.state, topics.control):
        site.configure_topic(topic, {"max.message.bytes": 1_048_588})
    site.history.backtest(site.plant_file, site.directory)
    with Publisher(site.plant.kafka) as publisher:
        publisher.send(topics.state, f"line/{UNITS[0]}".encode(), b"rubbish", partition=0)
    site.feed.live(30)
    for channel, second in itertools.product("aby", (1799, 1800)):
        site.feed.put(channel, UNITS[1], encode_sample(START_TS + 1000 * second, 0.0))
    site.feed.flush()
    worker = site.new_worker().start().wait_until_ready()
    predictions_through(site, 29, UNITS[1:])
    predictions_through(site, 1800, UNITS[1:2])
    (problem,) = orjson.loads(worker.request("/problems")[1])
    assert UNITS[0] in problem

    monkeypatch.setattr(command_parts, "PART_BYTES", 2000)
    assert main(["reset", plant_file, "--unit", UNITS[0], "--from", str(site.directory / "backtest")]) == 0
    assert main(["reset", plant_file, "--unit", UNITS[1], "--rewind", "--keep-model"]) == 0
    wait_until(lambda: "wound back" in worker.log_file.read_text() and worker.request("/problems")[1] == "[]")
    site.feed.live(10)
    rows = predictions_through(site, 39)
    assert {rows[unit, 30]["status"] for unit in UNITS} == {"ok"}
