"""What a live row costs a worker, by how tidy its feed and its plant are. Kafka is left out."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from app.pipeline.shard import Shard, wall_clock_ms
from app.pipeline.stats import Stats
from app.plant import Plant, parse_plant
from benchmarks.speed.measuring import BASELINE_ROWS, print_table
from producers.simulated import Simulation, simulate
from topics.samples import encode_block, encode_sample

# Enough units that none is still in the processor's cache when its next row comes.
UNITS, PLANTS = 400, 20
FIRST_LIVE_ROW, UNTIMED_ROWS, TIMED_ROWS = BASELINE_ROWS + 25, 3, 64


class Feed(NamedTuple):
    keys: str = ""
    jitter_ms: int = 0
    dead: str | None = None


FEEDS = {
    "Every channel on every row, stamped on the grid": Feed(),
    'The same with one lag of each channel, and `missing_inputs = "estimate"`': Feed(
        'input_lags = 1\noutput_lags = 1\nmissing_inputs = "estimate"'
    ),
    "Stamps that jitter, with a `tolerance`": Feed('tolerance = "200ms"', jitter_ms=100),
    "A dead input that is estimated": Feed('missing_inputs = "estimate"', dead="T_pa"),
}


class FedShard:
    def __init__(self, feed: Feed, plants: list[Simulation]) -> None:
        self._feed, self._plants = feed, plants
        self._plant = parse_plant(f"{plants[0].plant_toml}baseline = {BASELINE_ROWS}\n{feed.keys}")
        self._random, self.predictions = np.random.default_rng(0), 0
        states = self._states_after_the_baseline()
        self._shard = new_shard(self._plant, lambda key: states[int(key.rpartition(b"/")[2]) % PLANTS])

    def _states_after_the_baseline(self) -> list[bytes]:
        shard, rows = new_shard(self._plant, lambda _: None), slice(FIRST_LIVE_ROW)
        for channel, topic in self._plant.sample_topics.items():
            blocks = [encode_block(each.ts[rows], each.channels[channel][rows]) for each in self._plants]
            shard.feed(topic, records_of(blocks, 0), wall_clock_ms())
        for now in (-20.0, -10.0, -1.0):  # long enough for the last row to close, with a tolerance too
            work_off(shard, now)
        shard.save_states(checkpoint := shard.begin_checkpoint())
        return [checkpoint.states[b"powerplant/%d" % number] for number in range(PLANTS)]

    def cpu_s_of(self, row: int) -> float:
        scan = {}
        for channel, topic in self._plant.sample_topics.items():
            jitters = self._random.integers(-self._feed.jitter_ms, self._feed.jitter_ms + 1, PLANTS).tolist()
            samples = [
                encode_sample(
                    each.ts.item(row) + jitter,
                    math.nan if channel == self._feed.dead else each.channels[channel].item(row),
                )
                for each, jitter in zip(self._plants, jitters, strict=True)
            ]
            scan[topic] = records_of(samples * (UNITS // PLANTS), row * UNITS)
        started = time.process_time()
        for topic, records in scan.items():
            self._shard.feed(topic, records, wall_clock_ms())
        self.predictions = work_off(self._shard, float(row)) + work_off(self._shard, row + 0.5)
        return time.process_time() - started


def new_shard(plant: Plant, load: Callable[[bytes], bytes | None]) -> Shard:
    return Shard(plant, partition=0, partitions=1, load=load, scratch=None, stats=Stats())


def records_of(values: list[bytes], first_offset: int) -> list[SimpleNamespace]:
    return [
        SimpleNamespace(
            key=b"%d" % unit, value=value, offset=first_offset + unit, timestamp=0, timestamp_type=0
        )
        for unit, value in enumerate(values)
    ]


def work_off(shard: Shard, now: float) -> int:
    """Returns the number of predictions."""
    caught_up_at = dict.fromkeys(shard.topics, now)
    predictions = len(shard.advance(now, caught_up_at).predictions)
    while shard.busy:
        predictions += len(shard.advance(now, caught_up_at).predictions)
    while shard.has_chores:
        shard.do_chore()
    return predictions


def run(_: Path) -> None:
    first = FIRST_LIVE_ROW + UNTIMED_ROWS
    plants = [simulate("powerplant", seed, first + TIMED_ROWS) for seed in range(PLANTS)]
    sites, seconds = [FedShard(feed, plants) for feed in FEEDS.values()], np.zeros(len(FEEDS))
    for row in range(FIRST_LIVE_ROW, first + TIMED_ROWS):
        # In turns, so that a slow spell of the machine falls on all alike.
        seconds += np.array([site.cpu_s_of(row) for site in sites]) * (row >= first)
        if row >= first and any(site.predictions != UNITS for site in sites):
            raise RuntimeError(f"row {row} was not predicted once for each unit")
    print_table(
        "A live row, without Kafka",
        ["", "CPU µs a row", "times the first"],
        (
            [name, f"{1e6 * own / UNITS / TIMED_ROWS:.0f}", f"{own / seconds[0]:.1f}"]
            for name, own in zip(FEEDS, seconds, strict=True)
        ),
    )
