"""What a model of the Tennessee Eastman plant costs, and how that grows with its outputs."""

import time
from pathlib import Path

import cramjam
import numpy as np

from benchmarks.conditions import LAGS, PLANTS, read_runs
from benchmarks.speed.measuring import best_of, print_table
from brsl_engine import Dictionary, Model, Monitor

OUTPUT_COUNTS = (1, 2, 6, 11, 22)
BLOCK_ROWS, SINGLE_ROWS = 2000, 500


def costs(values: np.ndarray, inputs: int) -> list[str]:
    names, baseline = [f"c{column}" for column in range(values.shape[1])], PLANTS["tep"].baseline
    dictionary = Dictionary(names[:inputs], names[inputs:], input_lags=1, output_lags=LAGS)
    model, monitor = Model(dictionary), Monitor(dictionary, baseline, fit_within=1)

    def take(start: int, stop: int) -> float:
        started, rows = time.perf_counter(), values[start:stop]
        monitor.run(np.arange(start, stop), rows)
        model.run(rows[:, :inputs], rows[:, inputs:])
        return 1e6 * (time.perf_counter() - started) / len(rows)

    take(0, baseline)
    fit_s, block_us = best_of(1, monitor.catch_up), take(baseline, first := baseline + BLOCK_ROWS)
    single_us = np.mean([take(row, row + 1) for row in range(first, first + SINGLE_ROWS)])
    stored = cramjam.zstd.compress(model.to_bytes() + monitor.to_bytes(), level=1)
    figures = (
        len(dictionary.outputs),
        len(dictionary.names),
        block_us,
        single_us,
        1000 * fit_s,
        len(stored) / 1000,
    )
    return [f"{figure:,.0f}" for figure in figures]


def run(folder: Path) -> None:
    """`folder` is that of `benchmarks.conditions`."""
    healthy = next(each for each in read_runs(folder / "tep", PLANTS["tep"]) if not each.fault)
    tables = [healthy.values[:, : healthy.inputs + count] for count in OUTPUT_COUNTS]
    costs(tables[0], healthy.inputs)  # loads the compiled code
    print_table(
        f"Tennessee Eastman, {healthy.inputs} inputs: the model and its monitor",
        ["outputs", "terms", "µs a row in a block", "µs a single row", "the baseline's fit, ms", "stored kB"],
        (costs(table, healthy.inputs) for table in tables),
    )
