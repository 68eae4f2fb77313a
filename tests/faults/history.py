"""A simulated plant's samples, ways to send them, and what `brsl backtest` makes of them."""

import csv
import itertools
import math
import time
from pathlib import Path

import orjson
from confluent_kafka import Producer

from app import cli
from producers.simulated import Switch, simulate
from topics.keys import partition_of
from topics.samples import encode_block, encode_sample

OUTPUTS = ("predictions", "support-changes", "conditions", "models")
BENCHMARK = "powerplant-switch"
BASELINE = 200
ROWS_A_SWITCH = 700
# No channel falls silent here, so no pause in sending may count as silence.
PATIENT = '\ngrace = "1h"\n'
# So that the harness's own clients are not the last to get over a dead or frozen broker.
NIMBLE_CLIENT = {
    "log_level": 0,
    "reconnect.backoff.max.ms": 500,
    "topic.metadata.refresh.interval.ms": 1000,
    "metadata.max.age.ms": 900_000,
    "socket.timeout.ms": 3000,
    "socket.connection.setup.timeout.ms": 3000,
}


def name_in(partition, number):
    """A unit's name that falls in this one of four partitions."""
    names = (f"unit-{number}.{attempt}" for attempt in itertools.count())
    return next(name for name in names if partition_of(name.encode(), 4) == partition)


class History:
    """`units` maps each name to an object with `ts` and `channels`."""

    def __init__(self, units, plant_toml):
        first = next(iter(units.values()))
        self.units, self.plant_toml = units, plant_toml
        self.ts, self.channels, self.rows = first.ts, list(first.channels), len(first.ts)

    @classmethod
    def simulated(cls, benchmark, units, rows, seed=0, switches_of=lambda _: None):
        runs = [simulate(benchmark, seed + n, rows, switches_of(n)) for n in range(units)]
        return cls({name_in(n % 4, n): run for n, run in enumerate(runs)}, runs[0].plant_toml + PATIENT)

    @classmethod
    def ailing(cls, units, rows, seed):
        """With a baseline, and a term and every kind of condition coming and going for as long as it runs."""

        def switches_of(number):
            starts = range(ROWS_A_SWITCH + 90 * number, rows, ROWS_A_SWITCH)
            return [Switch(row, "T_m", "d_M_c", 0.0 if turn % 2 else 0.3) for turn, row in enumerate(starts)]

        history = cls.simulated(BENCHMARK, units, rows, seed, switches_of)
        history.plant_toml += f"baseline = {BASELINE}\n"
        for number, simulation in enumerate(history.units.values()):
            for turn, start in enumerate(range(BASELINE + 20 + 17 * number, rows, 300), number):
                values = simulation.channels["d_p_d" if turn % 3 == 0 else "T_pa"][start : start + 60]
                values[:] = (values + 1, values[0], math.nan)[turn % 3]
        return history

    def backtest(self, plant_file, directory):
        """For each output topic, the lines of its file."""
        data, out = Path(directory, "data.csv"), Path(directory, "backtest")
        with data.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["ts", "unit", *self.channels])
            for unit, simulation in self.units.items():
                columns = [values.tolist() for values in simulation.channels.values()]
                writer.writerows(
                    [ts, unit, *row] for ts, *row in zip(self.ts.tolist(), *columns, strict=True)
                )
        assert cli.main(["backtest", str(plant_file), str(data), "--out", str(out)]) == 0
        return {
            name: lines_of(path)
            for name in OUTPUTS
            if (path := out / f"{name}.jsonl").stat().st_size or name != "conditions"
        }


def lines_of(path):
    with path.open("rb") as file:
        yield from (line.rstrip(b"\n") for line in file)


class Feed:
    """Sends a history in order, and keeps trying for as long as the broker is away."""

    def __init__(self, plant, history):
        self.plant, self.history = plant, history
        self.sent_rows = 0
        self.failures = []
        self.producer = self.new_producer()

    def new_producer(self, **config):
        settings = {
            "enable.idempotence": True,
            "partitioner": "murmur2_random",
            "message.timeout.ms": 0,
            "request.timeout.ms": 3000,
            "on_delivery": lambda error, _, failures=self.failures: error and failures.append(error),
        }
        return Producer(self.plant.kafka.client_config() | NIMBLE_CLIENT | settings | config)

    def take(self, rows):
        start, self.sent_rows = self.sent_rows, self.sent_rows + rows
        assert self.sent_rows <= self.history.rows
        return range(start, self.sent_rows)

    def put(self, channel, key, value, producer=None, **options):
        producer = self.producer if producer is None else producer
        while True:
            try:
                return producer.produce(self.plant.sample_topics[channel], value, key, **options)
            except BufferError:
                producer.poll(0.1)

    def put_row(self, row, producer=None, error=0.0, channels=None):
        ts = int(self.history.ts[row])
        for unit, simulation in self.history.units.items():
            for channel in channels or simulation.channels:
                self.put(
                    channel,
                    unit,
                    encode_sample(ts, float(simulation.channels[channel][row]) + error),
                    producer,
                )

    def put_block(self, unit, channel, rows):
        span = slice(rows.start, rows.stop)
        self.put(
            channel,
            unit,
            encode_block(self.history.ts[span], self.history.units[unit].channels[channel][span]),
        )

    def flush(self, producer=None):
        assert (self.producer if producer is None else producer).flush(300) == 0
        assert not self.failures

    def live(self, rows, seconds=0.0):
        started_at = time.monotonic()
        for sent, row in enumerate(self.take(rows), 1):
            self.put_row(row)
            time.sleep(max(0, started_at + seconds * sent / rows - time.monotonic()))
        self.flush()

    def blocks(self, rows, size=500):
        while rows:
            span = self.take(min(size, rows))
            rows -= len(span)
            for unit in self.history.units:
                for channel in self.history.channels:
                    self.put_block(unit, channel, span)
        self.flush()

    def lopsided(self, rows, size=7):
        """One whole channel after another, with the units in opposite order on every other topic."""
        span = self.take(rows)
        for number, channel in enumerate(self.history.channels):
            for unit in list(self.history.units)[:: -1 if number % 2 else 1]:
                for start in range(0, rows, size):
                    self.put_block(unit, channel, span[start : start + size])
            self.flush()

    def transactional(self, rows, size=10):
        """Every committed transaction follows an aborted one that held wrong values for the same times."""
        producer = self.new_producer(**{"transactional.id": f"{self.plant.kafka.prefix}.feed"})
        producer.list_topics(timeout=60)
        producer.init_transactions(60)
        span = self.take(rows)
        for start in range(0, rows, size):
            for error, end in ((1.0, producer.abort_transaction), (0.0, producer.commit_transaction)):
                producer.begin_transaction()
                for row in span[start : start + size]:
                    self.put_row(row, producer, error)
                self.flush(producer)
                end(60)


def ts_of(record):
    return orjson.loads(record)["ts"]
