"""The counter that a Prometheus rule on conditions reads."""

from app.plant import parse_plant
from app.worker.metrics import Metrics
from app.worker.tally import Tally
from tests.alarms.support import PLANT


def test_every_series_of_conditions_starts_at_zero():
    tally = Tally()
    tally.stats.conditions["boiler", "stuck", "raised"] += 2
    families = Metrics(parse_plant(PLANT + "baseline = 1000"), tally, None)._counters()
    samples = next(family.samples for family in families if family.name == "brsl_conditions")
    counts = {(each.labels["kind"], each.labels["state"]): each.value for each in samples}
    assert (len(counts), counts.pop(("stuck", "raised")), set(counts.values())) == (9, 2, {0})
