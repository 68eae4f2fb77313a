"""Inject faults one after another, and compare the outputs with `brsl backtest`'s after each."""

import random
import time
from collections import Counter
from dataclasses import dataclass

from app.broker import ApacheKafka
from tests.faults.history import History
from tests.faults.kinds import KINDS, MOST_ROWS_A_FAULT, kill_mid_checkpoint
from tests.faults.site import Site

UNITS = 8
ROWS_AROUND = 100
ROWS_AFTER_EACH = 5


@dataclass(frozen=True)
class Outcome:
    faults: Counter
    samples: int
    distinct_records: int
    repeats: int


def plan(count, seed):
    """Shuffled rounds of every kind. A checkpoint has several moments, so that kind comes up more often."""
    shuffler, kinds = random.Random(seed), []
    while len(kinds) < count:
        one_round = [*KINDS, kill_mid_checkpoint, kill_mid_checkpoint] if kinds else list(KINDS)
        shuffler.shuffle(one_round)
        kinds += one_round
    return kinds[:count]


def run_faults(kinds, seed, directory, say=print):
    rows = 2 * ROWS_AROUND + len(kinds) * (MOST_ROWS_A_FAULT + ROWS_AFTER_EACH)
    history, chance = History.ailing(UNITS, rows, seed), random.Random(seed)
    with (
        ApacheKafka(directory / "kafka", properties={"log.cleaner.backoff.ms": 500}) as broker,
        Site(broker, directory, "faults", history) as site,
    ):
        first, _, _ = (site.new_worker() for _ in range(3))
        first.start()
        site.feed.live(ROWS_AROUND)
        site.settle()
        for number, fault in enumerate(kinds, 1):
            started_at = time.monotonic()
            fault(site, chance)
            site.feed.live(ROWS_AFTER_EACH)
            site.settle()
            site.wait_until_shared()
            took = f"{time.monotonic() - started_at:.0f} s"
            say(f"{number:4} {fault.__name__:20} {took:>5}  {site.ledger.distinct} records, all equal")
        site.feed.blocks(rows - site.feed.sent_rows)
        site.settle()
        for worker in site.running:
            worker.stop()
        site.settle()
        for worker in site.workers:
            assert not worker.log_file.exists() or "Traceback" not in worker.log, worker.log_file
        assert len(site.ledger.expected[site.plant.topics.conditions]) >= UNITS
        counts = Counter(fault.__name__ for fault in kinds)
        return Outcome(
            counts, rows * UNITS * len(history.channels), site.ledger.distinct, site.ledger.repeats
        )
