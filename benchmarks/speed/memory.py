"""Whether memory levels off: the backtest and the worker at ten times the other sections' most rows."""

from pathlib import Path

from app.broker import ApacheKafka
from benchmarks.speed.backtest import cost_of
from benchmarks.speed.deployment import Site
from benchmarks.speed.drain import drain
from benchmarks.speed.measuring import print_table


def run(directory: Path) -> None:
    lines = []
    for rows, units in ((10_000_000, 1), (100_000, 100)):
        peak_mb = cost_of(directory, "tracking", rows, units, repeats=1).peak_mb
        lines.append(["backtest of `tracking`", f"{rows:,}", units, f"{peak_mb:.0f}"])
        print("measured:", *lines[-1], flush=True)
    with ApacheKafka(directory / "kafka") as kafka:
        rows, units = 200_000, 50
        peak_mb = drain(Site(kafka.address, directory, "memory"), units, rows).peak_mb
        lines.append(["worker on `powerplant`", f"{rows:,}", units, f"{peak_mb:.0f}"])
    print_table("Memory at ten million rows", ["", "rows a unit", "units", "peak MB"], lines)
