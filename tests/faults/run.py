"""Inject faults one after another, and compare the outputs with `brsl backtest`'s after each."""

import random
import time

from app.broker import ApacheKafka
from tests.faults.cluster import ThreeBrokers
from tests.faults.history import BASELINE, History
from tests.faults.load import LOAD_S
from tests.faults.site import Site
from tests.faults.totals import Totals

UNITS = 8
ROWS_BEFORE = 100
ROWS_AFTER = BASELINE + 200  # so that even the shortest run has conditions
ROWS_AFTER_EACH = 5
# The other starts are forks, which are back well within the group's session timeout.
COLD_STARTS = 0.05
PROPERTIES = {"log.cleaner.backoff.ms": 500}


def run_faults(kinds, seed, directory, brokers=1, say=print):
    rows = ROWS_BEFORE + sum(kind.rows + ROWS_AFTER_EACH for kind in kinds) + ROWS_AFTER
    history, chance, starts = History.ailing(UNITS, rows, seed), random.Random(seed), random.Random(seed + 1)
    totals = Totals([f"seed {seed}, brokers {brokers}, faults {len(kinds)}"])
    kafka = ThreeBrokers if brokers == 3 else ApacheKafka
    with (
        kafka(directory / "kafka", properties=PROPERTIES) as broker,
        Site(broker, directory, "faults", history) as site,
    ):
        site.quiet_s, site.forks = 0.02, lambda: starts.random() > COLD_STARTS
        first, _, _ = (site.new_worker(f"--checkpoint-every={LOAD_S}s") for _ in range(3))
        first.start()
        site.feed.live(ROWS_BEFORE)
        site.settle()
        first.wait_until_saved()
        for number, fault in enumerate(kinds, 1):
            started_at, name = time.monotonic(), fault.__name__
            fault(site, chance)
            site.feed.live(ROWS_AFTER_EACH)
            site.settle()
            site.wait_until_shared()
            took_s = time.monotonic() - started_at
            totals.faults[name] += 1
            totals.seconds[name] += took_s
            say(f"{number:4} {name:20} {took_s:5.1f} s  {site.ledger.distinct} records, all equal")
        site.feed.blocks(rows - site.feed.sent_rows)
        site.settle()
        site.stop_workers()
        site.ledger.read_to_the_end()
        site.settle()
        site.check_changelog_never_goes_back()
        totals.records.update(site.ledger.distinct_by_output)
        assert totals.records["conditions"] >= UNITS
        totals.samples, totals.repeats = rows * UNITS * len(history.channels), site.ledger.repeats
    return totals
