"""The whole `brsl backtest` command: beside River's bare model, and at ten times the rows and the units."""

import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.speed.measuring import BASELINE_ROWS, Cost, brsl, print_table
from producers.simulated import simulate

FEW_ROWS = 1000


def cost_of(directory: Path, name: str, rows: int, units: int = 1, repeats: int = 3, jobs: int = 1) -> Cost:
    plant = simulate(name, rows=rows)
    columns = {
        "ts": np.char.add(np.datetime_as_string(plant.ts.astype("datetime64[ms]"), "s"), "Z").repeat(units),
        "unit": np.tile([f"unit-{number + 1}" for number in range(units)], rows),
        **{channel: values.repeat(units) for channel, values in plant.channels.items()},
    }
    pyarrow.csv.write_csv(
        pa.table(columns), directory / "data.csv", pyarrow.csv.WriteOptions(quoting_style="none")
    )
    (directory / "plant.toml").write_text(f"{plant.plant_toml}baseline = {BASELINE_ROWS}")
    words = ["backtest", directory / "plant.toml", directory / "data.csv", "--out", directory / "out"]
    return min(brsl(*words, "--jobs", jobs) for _ in range(repeats))


def extra_row_us(cost: Cost, rows: int, baseline: Cost) -> float:
    return 1e6 * (cost.seconds - baseline.seconds) / (rows - FEW_ROWS)


def run(directory: Path) -> None:
    from benchmarks.speed.engine import river_us

    baseline, river = cost_of(directory, "tracking", FEW_ROWS), river_us(simulate("tracking"))
    lines = []
    sizes = (100_000, 1, 1), (1_000_000, 1, 1), (10_000, 100, 1), (10_000, 100, os.cpu_count() or 1)
    for rows, units, jobs in sizes:
        cost = cost_of(directory, "tracking", rows, units, 3 if rows * units < 1_000_000 else 1, jobs)
        us = extra_row_us(cost, rows * units, baseline)
        lines.append([f"{rows:,}", units, jobs, f"{us:.1f}", f"{river / us:.1f}", f"{cost.peak_mb:.0f}"])
    print_table(
        f"Backtest of `tracking` (River: {river:.1f} µs; {FEW_ROWS:,} rows: {baseline.seconds:.2f} s)",
        ["rows a unit", "units", "jobs", "µs an extra row", "times River's speed", "peak MB"],
        lines,
    )
