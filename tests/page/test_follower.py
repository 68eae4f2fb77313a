"""The page against a broker."""

from urllib.error import HTTPError

import numpy as np
import pytest
from confluent_kafka.admin import AdminClient

from app.broker import BuiltinCluster
from app.page import follower, routes, spans
from app.page.trace import MAX_ROWS
from app.plant.topic_specs import ensure_plant_topics
from tests.page.support import (
    START,
    make_batch,
    make_plant,
    page_threads,
    publish,
    serving,
    with_change,
)
from tests.support.kafka import wait_until
from topics.connection import BUILTIN_CLUSTER_VARIABLE


def test_opened_late_it_shows_every_unit_with_its_history_and_events(plant, monkeypatch):
    monkeypatch.setattr(follower, "ROUND_RECORDS", 1500)
    early = with_change(make_batch("early", 2000), 100)
    publish(plant, early, early, *(make_batch(f"unit-{number}", 20) for number in range(300)))
    with serving(plant) as server:
        view = server.view_when("overview", lambda view: view["total"] == 301)
        assert [row["unit"] for row in view["units"][:3]] == ["early", "unit-0", "unit-1"]
        assert (len(view["units"]), len(view["changes"])) == (50, 1)
        unit = server.view_when("unit", lambda view: not view["loading"], model="boiler", unit="early")
        chart = unit["outputs"][0]["chart"]
        assert np.cumsum(chart["steps"]).tolist() == early.ts[-MAX_ROWS:].tolist()
        assert chart["measured"] == pytest.approx(early.measured[-MAX_ROWS:, 0], abs=1e-3)
        assert (len(chart["tracks"]["ts"]), len(unit["events"])) == (100, 1)

        publish(plant, make_batch("early", 5, first=2000))
        server.view_when("unit", lambda view: view["ts"] == START + 2_004_000, model="boiler", unit="early")


def test_a_unit_whose_rows_lie_beyond_the_overviews_reach_is_listed_and_can_be_opened(plant, monkeypatch):
    monkeypatch.setattr(follower, "OVERVIEW_DEPTH", 40)
    publish(plant, with_change(make_batch("old", 100), 50), *(make_batch(f"u{n}", 20) for n in range(20)))
    with serving(plant) as server:
        view = server.view_when("overview", lambda view: view["matched"], search="old")
        assert view["units"][0]["coverage"] is None
        unit = server.view_when("unit", lambda view: not view["loading"], model="boiler", unit="old")
        assert len(unit["outputs"][0]["chart"]["steps"]) == 100


def test_it_reads_only_while_somebody_looks_and_joins_no_group(apache_kafka, plant, monkeypatch):
    monkeypatch.setattr(routes, "IDLE_SECONDS", 1.0)
    publish(plant, make_batch("u", 10))
    with serving(plant) as server:
        server.open().close()
        assert not page_threads()
        for _ in range(2):
            server.view_when("overview", lambda view: view["total"] == 1)
            assert page_threads()
            wait_until(lambda: not page_threads(), 20, "the reader to stop")
    admin = AdminClient(plant.kafka.client_config())
    groups = admin.list_consumer_groups().result(30).valid
    assert not [group for group in groups if group.group_id.startswith(plant.kafka.prefix)]


def test_it_says_when_a_topic_is_missing_and_recovers(apache_kafka, prefix):
    plant = make_plant(kafka={"brokers": apache_kafka.address, "prefix": prefix})
    with serving(plant) as server:
        assert f"{prefix}.predictions" in wait_until(lambda: server.ask("overview")["status"]["problem"])
        ensure_plant_topics(plant)
        publish(plant, make_batch("u", 10))
        server.view_when("overview", lambda view: view["total"] == 1)
        assert server.ask("overview")["status"]["problem"] is None


def test_it_works_on_the_builtin_cluster_and_says_when_the_broker_has_gone(monkeypatch):
    monkeypatch.setenv(BUILTIN_CLUSTER_VARIABLE, "1")
    monkeypatch.setattr(spans, "TIMEOUT_SECONDS", 1.5)
    cluster = BuiltinCluster()
    with cluster:
        plant = make_plant(kafka={"brokers": cluster.address})
        ensure_plant_topics(plant)
        publish(plant, with_change(make_batch("u", 300), 100))
        with serving(plant) as server:
            unit = server.view_when("unit", lambda view: not view["loading"], model="boiler", unit="u")
            assert (len(unit["outputs"][0]["chart"]["steps"]), len(unit["events"])) == (300, 1)
            cluster.stop()
            wait_until(lambda: server.ask("overview")["status"]["problem"], 20, "word of the outage")
            assert server.ask("overview")["view"]["total"] == 1


def test_routes_are_read_only_strict_and_refuse_bad_queries(plant):
    with serving(plant) as server:
        with server.open() as response:
            policy = response.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        assert server.ask("unit", model="boiler", unit="nobody")["view"] is None
        for status, request in ((400, {"start": "-1"}), (405, {"data": b"{}"})):
            with pytest.raises(HTTPError) as refusal:
                server.open("page/overview.json", **request)
            refusal.value.close()
            assert refusal.value.code == status
