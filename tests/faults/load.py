"""Samples that flow while a fault strikes."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

ROWS = 30
# As long as the time between checkpoints, so that a fault falls anywhere between two.
LOAD_S = 0.5


@contextmanager
def under_load(site, random, seconds=LOAD_S):
    """The body begins at a random moment of a run of samples, among which is one bad record."""
    site.feed.put(random.choice(site.history.channels), random.choice(list(site.history.units)), b"{not json")
    site.dead_letters += 1
    thread = ThreadPoolExecutor(1)
    sending = thread.submit(site.feed.live, ROWS, seconds)
    thread.shutdown(wait=False)
    time.sleep(random.uniform(0, LOAD_S))
    yield
    sending.result()


def loads(count):
    """Says how many runs of ROWS a fault sends at most, so that no more are simulated and backtested."""

    def mark(fault):
        fault.rows = count * ROWS
        return fault

    return mark
