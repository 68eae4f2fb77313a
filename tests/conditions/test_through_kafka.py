from types import SimpleNamespace

import pytest

from tests.conditions.boiler import PLANT, boiler, stamped, story
from tests.faults.history import History
from tests.faults.site import Site
from tests.support.kafka import read_json, read_topic, run_brsl, wait_until


@pytest.mark.slow
def test_a_workers_conditions_are_backtests_until_accept_clears_them(apache_kafka, tmp_path, prefix):
    channels = boiler(gain=0.7)
    unit = SimpleNamespace(ts=stamped(channels)["fuel"][0], channels=channels)
    with Site(apache_kafka, tmp_path, prefix, History({"unit-1": unit}, PLANT + 'grace = "1h"')) as site:
        worker, topic = site.new_worker().start(), site.plant.topics.conditions
        site.feed.blocks(2500)
        site.settle()
        first = read_topic(apache_kafka.address, topic)[0]
        assert (first.key(), dict(first.headers())["ce_type"]) == (b"unit-1", b"brsl.condition")
        assert "clears its deviations" in run_brsl("accept", site.plant_file, "--unit", "unit-1").stdout
        wait_until(lambda: "learns a new baseline" in worker.log)
        site.feed.blocks(100)
        records = read_json(apache_kafka.address, topic, lambda records: len(story(records)) > 1)
        assert story(records) == [(state, "deviation", "pressure") for state in ("raised", "cleared")]
