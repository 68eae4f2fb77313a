"""Units at 1 Hz on one worker: latency, memory, changelog traffic, recovery, and the most units that hold."""

import signal
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Consumer, TopicPartition

from app.broker import ApacheKafka
from benchmarks.speed.deployment import Site, Worker, wait_until
from benchmarks.speed.measuring import BASELINE_ROWS, print_table
from producers.simulated import simulate
from topics.publisher import Publisher
from topics.samples import encode_block, encode_sample

CALIBRATION_ROWS = simulate("powerplant").settings["calibration"]
# Live rows before and after the one on which every unit finishes its calibration, or its baseline.
ROWS_BEFORE, ROWS_AFTER = 5, 25
# Two of the worker's checkpoint intervals.
STEADY_ROWS = 120
RESTARTS = ("data", "data", "empty")  # the data directories, after a kill and then after two stops
ROWS = BASELINE_ROWS + ROWS_AFTER + STEADY_ROWS + len(RESTARTS)
UNIT_COUNTS = (500, 750, 1000, 1500, 2000, 3000)


class Stretch(NamedTuple):
    """Of live rows."""

    latency_s: np.ndarray  # [rows, units]
    cpu_share: float
    changelog_bytes: float  # a sample
    kept_pace: bool

    @property
    def growth_s(self) -> float:
        return float(np.median(self.latency_s[-20:]) - np.median(self.latency_s[:20]))

    @property
    def holds(self) -> bool:
        return bool(self.kept_pace and np.percentile(self.latency_s, 99) < 1 and self.growth_s < 0.25)


class Fleet:
    """Every unit is scanned at the top of the second, which is the hardest case for latency."""

    def __init__(self, site: Site, units: int) -> None:
        self.site, self.publisher = site, Publisher(site.plant.kafka)
        self.plants = [simulate("powerplant", seed, ROWS) for seed in range(50)]
        self.keys = [f"unit-{number}".encode() for number in range(units)]
        self.topics = list(site.plant.sample_topics.items())
        self.rows = 0

    def send(self, row: int | slice) -> list[float]:
        """When each unit's last sample was handed to the producer."""
        contents = [
            [
                encode_block(plant.ts[row], plant.channels[name][row])
                if isinstance(row, slice)
                else encode_sample(int(plant.ts[row]), float(plant.channels[name][row]))
                for name, _ in self.topics
            ]
            for plant in self.plants
        ]
        sent_at = []
        for number, key in enumerate(self.keys):
            for (_, topic), content in zip(self.topics, contents[number % len(contents)], strict=True):
                self.publisher.send(topic, key, content)
            sent_at.append(time.time())
        self.publisher.poll()
        self.rows = row.stop if isinstance(row, slice) else row + 1
        return sent_at

    def wait_for_predictions(self) -> None:
        self.publisher.flush()
        wait_until(lambda: self.site.predictions() >= len(self.keys) * self.rows)

    def history_until(self, row: int, worker: Worker) -> None:
        self.send(slice(self.rows, row))
        self.wait_for_predictions()
        wait_until(lambda: not worker.metric("brsl_checkpoint_age_seconds"))

    def live(self, rows: int, worker: Worker) -> Stretch:
        first, offsets = self.rows, self.site.prediction_ends()
        cpu_s, changelog_bytes = worker.cpu_s, worker.metric("brsl_changelog_bytes_total")
        started, sent_at = time.time(), []
        for second in range(rows):
            sent_at.append(self.send(first + second))
            time.sleep(max(0, started + second + 1 - time.time()))
        elapsed_s = time.time() - started
        cpu_share = (worker.cpu_s - cpu_s) / elapsed_s
        changelog_bytes = worker.metric("brsl_changelog_bytes_total") - changelog_bytes
        self.wait_for_predictions()
        latency = self._arrival_times(first, offsets) - sent_at
        return Stretch(
            latency, cpu_share, changelog_bytes / (latency.size * len(self.topics)), elapsed_s < rows + 1
        )

    def _arrival_times(self, first: int, offsets: dict[int, int]) -> np.ndarray:
        site, first_ts = self.site, int(self.plants[0].ts[first])
        arrived = np.full((self.rows - first, len(self.keys)), np.nan)
        config = site.plant.kafka.client_config() | {"group.id": "latency", "fetch.queue.backoff.ms": 10}
        with closing(Consumer(config)) as consumer:
            consumer.assign(
                [TopicPartition(site.plant.topics.predictions, *each) for each in offsets.items()]
            )
            left = arrived.size
            while left:
                for message in consumer.consume(min(left, 10_000), 1):
                    left -= 1
                    record = orjson.loads(message.value())
                    row, unit = (record["ts"] - first_ts) // 1000, int(record["unit"].removeprefix("unit-"))
                    if record["status"] == ("ok" if first + row >= CALIBRATION_ROWS else "calibrating"):
                        arrived[row, unit] = message.timestamp()[1] / 1000
        if np.isnan(arrived).any():
            raise RuntimeError(f"{np.isnan(arrived).sum()} rows got no prediction")
        return arrived

    def recovery_s(self, data: str) -> float:
        """From starting the process until every unit has predicted a row that was waiting for it."""
        self.send(self.rows)
        self.publisher.flush()
        started, ts = time.monotonic(), b'"ts":%d,' % self.plants[0].ts[self.rows - 1]
        config = self.site.plant.kafka.client_config() | {"group.id": "latency", "fetch.queue.backoff.ms": 10}
        topic, waiting = self.site.plant.topics.predictions, set(self.keys)
        with closing(Consumer(config)) as consumer:
            consumer.assign([TopicPartition(topic, *each) for each in self.site.prediction_ends().items()])
            with self.site.worker(data):
                while waiting:
                    waiting -= {each.key() for each in consumer.consume(10_000, 0.1) if ts in each.value()}
                return time.monotonic() - started


def measure(site: Site, units: int) -> tuple[list[str], bool]:
    fleet, worst_s = Fleet(site, units), []
    with site.worker() as worker:
        for last_row in CALIBRATION_ROWS, BASELINE_ROWS:
            fleet.history_until(last_row - ROWS_BEFORE, worker)
            worst_s.append(fleet.live(ROWS_BEFORE + ROWS_AFTER, worker).latency_s.max())
        wait_until(lambda: not worker.metric("brsl_unfitted_baselines"), every_s=5)
        steady, peak_mb = fleet.live(STEADY_ROWS, worker), worker.peak_mb
        worker.process.send_signal(signal.SIGKILL)
    restarts_s = [fleet.recovery_s(data) for data in RESTARTS]
    line = [
        f"{units:,}",
        *(f"{seconds:.2f}" for seconds in np.percentile(steady.latency_s, [50, 99])),
        f"{steady.growth_s:+.2f}",
        f"{steady.cpu_share:.0%}",
        f"{peak_mb:.0f}",
        f"{steady.changelog_bytes:.0f}",
        *(f"{seconds:.1f}" for seconds in (*worst_s, *restarts_s)),
        "yes" if steady.holds else "no",
    ]
    return line, steady.holds


def run(directory: Path, unit_counts: tuple[int, ...] = UNIT_COUNTS) -> None:
    lines = []
    with ApacheKafka(directory / "kafka") as kafka:
        for units in unit_counts:
            line, holds = measure(Site(kafka.address, directory, f"live-{units}"), units)
            lines.append(line)
            print("measured:", *line, flush=True)
            if not holds:
                break
    header = [
        *("units", "median, s", "p99, s", "lag growth, s", "core", "peak MB", "changelog bytes a sample"),
        *("worst at calibration, s", "worst at the baseline, s"),
        *("restart after a kill, s", "after a stop, s", "with no data directory, s", "holds"),
    ]
    print_table(f"Live at 1 Hz for {STEADY_ROWS} s", header, lines)
