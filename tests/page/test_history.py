"""Spans, inputs and downloads, read from a broker."""

import csv
import io
from urllib.error import HTTPError

import numpy as np
import orjson
import pytest

from app.backtest.driver import Backtest
from app.page import follower, session
from app.page.history import place, row_stream, span_service
from app.page.history.span_charts import CHART_ROWS
from app.plant.topic_specs import ensure_plant_topics
from tests.page.support import (
    START,
    delayed,
    make_batch,
    make_plant,
    now_ms,
    publish,
    publish_at_their_time,
    serving,
)
from topics.admin import TopicSpec, ensure_topics
from topics.keys import partition_of
from topics.publisher import Publisher
from topics.samples import SampleBlock, encode_block

UNIT = {"model": "boiler", "unit": "u"}


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """The threads need not sleep off their CPU time here."""
    for module in (follower, session, span_service):
        monkeypatch.setattr(module, "CPU_SHARE", 1.0)


def downloaded(server, **fields):
    with server.open("page/rows.csv", **UNIT | fields) as response:
        headings, *rows = csv.reader(io.StringIO(response.read().decode("utf-8-sig"), newline=""))
    times = np.array([row[1] for row in rows], "M8[ms]").astype(np.int64)
    return headings, rows, times, np.array([[float(each or "nan") for each in row[3:]] for row in rows])


def is_read(view):
    return "span" in view and not view["span"]["loading"]


def deployed(kafka, prefix, **keys):
    plant = make_plant(kafka={"brokers": kafka.address, "prefix": prefix}, **keys)
    ensure_plant_topics(plant)
    return plant


@pytest.mark.parametrize("on_time", [True, False])
def test_a_span_is_found_whenever_it_was_published(apache_kafka, plant, monkeypatch, on_time):
    monkeypatch.setattr(place, "PROBE_RECORDS", 20)
    batch = make_batch("u", 4000, start=now_ms() - 10_000_000)
    (publish_at_their_time if on_time else publish)(plant, batch)
    with serving(plant) as server:
        unit = server.view_when("unit", is_read, **UNIT, **{"from": batch.ts[300], "to": batch.ts[1799]})
    assert np.cumsum(unit["outputs"][0]["chart"]["steps"]).tolist() == batch.ts[300:1800].tolist()
    assert unit["outputs"][0]["measured"] == batch.measured[-1, 0]


def test_a_long_span_keeps_its_spikes_follows_the_unit_and_downloads_whole(kafka, prefix):
    plant, batch = deployed(kafka, prefix, channels={"nox": {"delay": "30s"}}), make_batch("u", 9000)
    batch.measured[777, 0], batch.measured[3990, 1] = 99, -99
    measured = batch.measured.copy()
    publish(plant, make_batch("u", 500), delayed(batch, 30, every=10), make_batch("u", 9, model="other"))
    with serving(plant) as server:
        for output, spike in (("pressure", 99), ("nox", -99)):
            unit = server.view_when("unit", is_read, **UNIT, output=output, **{"from": 1})
            [chart] = [each["chart"] for each in unit["outputs"] if each["chart"]]
            assert len(chart["steps"]) <= CHART_ROWS
            assert spike in chart["measured"]
        _, _, times, numbers = downloaded(server, **{"from": batch.ts[500], "to": batch.ts[8900]})
        publish(plant, make_batch("u", 5, first=9000))
        server.view_when("unit", lambda view: view["span"]["rows"] == 9005, **UNIT, **{"from": 1})
    assert times.tolist() == batch.ts[500:8901].tolist()
    np.testing.assert_array_equal(numbers[:, 2], measured[500:8901, 0])
    np.testing.assert_array_equal(numbers[::10, 6], measured[500:8901:10, 1])


def untidy_samples():
    chance, samples = np.random.default_rng(0), {}
    for name, every in (("fuel", 0.4), ("air", 9), ("ash", 7), ("pressure", 1), ("nox", 1)):
        ts = START + np.unique(chance.integers(0, 600_000, round(600 / every)))
        samples[name] = ts, np.where(chance.random(len(ts)) < 0.05, np.nan, chance.normal(0, 1, len(ts)))
    return samples


@pytest.mark.parametrize("through_a_gateway", [False, True])
def test_inputs_are_those_that_the_rows_had(kafka, prefix, monkeypatch, through_a_gateway):
    monkeypatch.setattr(row_stream, "STEP_ROWS", 1)
    monkeypatch.setattr(place, "PROBE_RECORDS", 10)
    channels = {
        "fuel": {"range": [-1.5, 1.5], "measure": "t/h"},
        "air": {"hold": "12s"},
        "ash": {"hold": "20s", "delay": "3s"},
    }
    inputs, samples, key = [*channels], untidy_samples(), b'{"unit":"u"}' if through_a_gateway else b"u"
    if through_a_gateway:
        assert partition_of(key, 4) != partition_of(b"u", 4)
        for name in inputs:
            channels[name]["gateway"] = {"topic": f"{prefix}.tags", "tag_path": "tag", "tag": name}
    keys = {"channels": channels, "inputs": inputs, "tolerance": "200ms", "calibration": 2000}
    if through_a_gateway:
        settings = make_plant(kafka={"brokers": kafka.address}).kafka
        ensure_topics(settings, [TopicSpec(f"{prefix}.tags", copartitioned=True)])
    plant = deployed(kafka, prefix, **keys)
    with Publisher(plant.kafka) as publisher:
        each_alone = [(ts, name, value) for name in inputs for ts, value in zip(*samples[name], strict=True)]
        for ts, name, value in sorted(each_alone):
            record = {"ts": int(ts), "value": float(value)} | ({"tag": name} if through_a_gateway else {})
            publisher.send(plant.sample_topics[name], key, orjson.dumps(record))
        for other_key, content in ((key, b"{"), (b"v", encode_block(*samples["nox"]))):
            publisher.send(plant.sample_topics["air"], other_key, content, partition=partition_of(key, 4))
    batches = list(Backtest(plant).run([[SampleBlock("u", name, *each) for name, each in samples.items()]]))
    publish(plant, *batches)
    ts, expected = (np.concatenate([getattr(each, name) for each in batches]) for name in ("ts", "inputs"))
    with serving(plant) as server:
        for first in (0, 333):
            headings, _, times, numbers = downloaded(server, **{"from": ts[first]})
            assert times.tolist() == ts[first:].tolist()
            np.testing.assert_array_equal(numbers[:, :3], expected[first:])
        trends = server.view_when("unit", is_read, **UNIT, inputs="true")["trends"]["inputs"]
    assert headings[3:7] == ["fuel (t/h)", "air", "ash", "pressure measured"]
    assert np.cumsum(trends["steps"]).tolist() == ts.tolist()
    np.testing.assert_allclose(np.array([rows[0] for _, rows in trends["series"]], float).T, expected, 1e-5)


def test_a_download_holds_no_formula_and_a_wrong_one_is_refused(kafka, prefix):
    plant, unit = deployed(kafka, prefix, channels={"air": {"measure": ";=1"}}), '=1+"a",\r\n@b'
    publish(plant, make_batch(unit, 3))
    with serving(plant) as server:
        headings, rows, _, _ = downloaded(server, unit=unit)
        assert (headings[4], len(rows)) == ("air (;'=1)", 3)
        assert rows[0][:3] == ["'=1+\"a\",\r'\n'@b", "2023-11-14 22:13:20", "ok"]
        for status, fields in ((404, {"model": "none"}), (400, {"from": "yesterday"})):
            with pytest.raises(HTTPError) as refusal:
                downloaded(server, **fields)
            refusal.value.close()
            assert refusal.value.code == status


def test_a_download_that_kafka_cannot_give_is_refused_with_the_cause(apache_kafka, prefix):
    with serving(make_plant(kafka={"brokers": apache_kafka.address, "prefix": prefix})) as server:
        with pytest.raises(HTTPError) as refusal:
            downloaded(server)
        with refusal.value:
            assert (refusal.value.code, prefix.encode() in refusal.value.read()) == (503, True)
