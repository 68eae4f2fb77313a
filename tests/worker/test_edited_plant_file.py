"""A worker that is restarted with an edited plant file."""

import pytest

from tests.support.kafka import run_brsl
from tests.worker.small_plant import UNITS, predictions_through

pytestmark = pytest.mark.slow


def test_new_terms_order_and_scaling_leave_no_gap(site):
    worker = site.new_worker().start()
    site.feed.live(100)
    site.settle()
    worker.stop()

    text = site.plant_file.read_text().replace('["a", "b"]', '["b", "a"]')
    site.plant_file.write_text(text + "degree = 2\noutput_lags = 1\n[channels.a]\nnominal = 1\nscale = 2\n")
    assert "keeps all that is learned (4 states)" in run_brsl("topics", "--check", site.plant_file).stdout
    worker.start()
    site.feed.live(60)
    records = predictions_through(site, 159)
    for unit in UNITS:
        after = [records[unit, row] for row in range(100, 160)]
        assert {each["status"] for each in after} == {"ok"}
        assert (
            max(abs(y["measured"] - y["predicted"]) for y in (each["outputs"]["y"] for each in after)) < 0.5
        )
    assert worker.metric("recalibrations_total") == 0
