"""One worker draining a backlog, beside other consumers of the same records."""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from app.broker import ApacheKafka
from benchmarks.speed.backtest import FEW_ROWS, cost_of, extra_row_us
from benchmarks.speed.deployment import Site, wait_until
from benchmarks.speed.measuring import brsl, print_table

PEERS = Path(__file__).with_name("peers")
CHANNELS = 17
QUIX_STREAMS = "quixstreams==3.28.1"


class Drained(NamedTuple):
    samples_per_s: float
    cpu_us: float
    peak_mb: float = 0


def drain(site: Site, units: int, rows: int, *flags: str) -> Drained:
    """Timed from the worker's first sample to the broker holding its last prediction."""
    brsl("replay", site.path, "--benchmark", "powerplant", "--units", units, "--rows", rows, *flags)
    with site.worker() as worker:
        wait_until(lambda: worker.metric("brsl_samples_total"))
        # What was read but is not yet published counts as still to do.
        left, started, cpu_s = (units * rows - site.predictions()) * CHANNELS, time.monotonic(), worker.cpu_s
        wait_until(lambda: site.predictions() >= units * rows)
        return Drained(
            left / (time.monotonic() - started), 1e6 * (worker.cpu_s - cpu_s) / left, worker.peak_mb
        )


def peer(python: object, script: str, site: Site, messages: int) -> Drained:
    command = [python, PEERS / script, site.address, str(messages), *site.plant.sample_topics.values()]
    output = subprocess.check_output(command, cwd=site.directory, timeout=900)
    seconds, cpu_s = map(float, output.split()[-2:])
    return Drained(messages / seconds, 1e6 * cpu_s / messages)


def python_with_quix(directory: Path) -> Path:
    """Quix Streams needs an older confluent-kafka than brsl is tested with."""
    subprocess.run([sys.executable, "-m", "venv", directory / "quix"], check=True)
    python = directory / "quix" / "bin" / "python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", QUIX_STREAMS], check=True)
    return python


def run(directory: Path) -> None:
    quix = python_with_quix(directory)
    few, many = (cost_of(directory, "powerplant", rows, units) for rows, units in ((FEW_ROWS, 1), (2000, 50)))
    backtest_rows_per_s = 1e6 / extra_row_us(many, 100_000, few)
    with ApacheKafka(directory / "kafka") as kafka:
        site = Site(kafka.address, directory, "singles")
        rates = {
            "brsl worker, with state and outputs": drain(site, 100, 2000, "--single-samples"),
            "stock Faust agent that does nothing": (
                faust := peer(sys.executable, "idle_faust.py", site, 300_000)
            ),
            "Quix Streams, a running sum in state": peer(quix, "stateful_quix.py", site, 1_000_000),
            "bare confluent-kafka and orjson": peer(sys.executable, "bare_loop.py", site, 3_000_000),
        }
        print_table(
            "A backlog of single-sample records: 100 units, 2,000 rows each",
            ["", "messages a second", "times stock Faust", "CPU µs a message"],
            (
                [
                    name,
                    f"{r.samples_per_s:,.0f}",
                    f"{r.samples_per_s / faust.samples_per_s:.1f}",
                    f"{r.cpu_us:.1f}",
                ]
                for name, r in rates.items()
            ),
        )
        lines = []
        for units, rows in ((50, 2000), (50, 20_000), (500, 2000)):
            rate = drain(Site(kafka.address, directory, f"blocks-{units}-{rows}"), units, rows)
            rows_per_s = rate.samples_per_s / CHANNELS
            share = rows_per_s / backtest_rows_per_s
            lines.append(
                [f"{units:,}", f"{rows:,}", f"{rows_per_s:,.0f}", f"{share:.2f}", f"{rate.peak_mb:.0f}"]
            )
        print_table(
            f"A backlog of block records (backtest: {backtest_rows_per_s:,.0f} rows a second)",
            ["units", "rows a unit", "rows a second", "share of backtest's", "peak MB"],
            lines,
        )
