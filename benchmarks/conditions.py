"""Conditions on runs with known faults, beside a T² chart and River's drift detectors.

The folder holds tep/ and pump/. Each has NAME.csv.gz for every run, and runs.csv with each
run's name and the rows at which its fault starts and ends.
"""

import argparse
import csv
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from river import drift
from scipy.signal import lfilter

from benchmarks.recursive import Floats
from benchmarks.tables import print_table
from brsl_engine import Dictionary, Monitor

LAGS = 2
QUIET_ROWS = 30  # a peer's alarm ends after this many rows with no signal


class Plant(NamedTuple):
    baseline: int
    is_input: Callable[[int, str], bool]


class Run(NamedTuple):
    values: Floats  # the inputs, then the outputs
    inputs: int
    fault: tuple[int, int] | None


PLANTS = {
    "tep": Plant(2000, lambda column, _: column >= 22),
    "pump": Plant(400, lambda _, name: name in ("motor_temp", "fluid_temp", "voltage")),
}


def read_runs(folder: Path, plant: Plant) -> Iterator[Run]:
    with (folder / "runs.csv").open(newline="") as file:
        listed = list(csv.DictReader(file))
    for entry in listed:
        table = np.genfromtxt(folder / f"{entry['run']}.csv.gz", delimiter=",", names=True)
        inputs = [name for column, name in enumerate(table.dtype.names) if plant.is_input(column, name)]
        order = inputs + [name for name in table.dtype.names if name not in inputs]
        fault = (int(entry["start"]), int(entry["end"])) if entry["start"] else None
        yield Run(np.column_stack([table[name] for name in order]), len(inputs), fault)


def by_monitor(run: Run, baseline: int) -> Floats:
    names = [f"c{column}" for column in range(run.values.shape[1])]
    dictionary = Dictionary(names[: run.inputs], names[run.inputs :], input_lags=1, output_lags=LAGS)
    standing = np.zeros(len(run.values))
    for condition in Monitor(dictionary, baseline).update(np.arange(len(standing)), run.values):
        standing[condition.stamp :] += {"raised": 1, "updated": 0, "cleared": -1}[condition.state]
    return standing > 0


def with_lags(run: Run, baseline: int) -> Floats:
    """Standardised: every channel now, and then at each lag."""
    healthy = run.values[:baseline]
    scaled = (run.values - healthy.mean(0)) / np.maximum(healthy.std(0), 1e-12)
    rows = np.arange(len(scaled))
    return np.hstack([scaled[np.maximum(rows - lag, 0)] for lag in range(LAGS + 1)])


def held(signals: Floats, baseline: int) -> Floats:
    signals[:baseline] = False
    return np.convolve(signals, np.ones(QUIET_ROWS))[: len(signals)] > 0


def by_t_squared(run: Run, baseline: int, margin: float) -> Floats:
    """Smoothed over five rows, with its limit at a multiple of the baseline's largest value."""
    rows = with_lags(run, baseline)
    covariance = np.cov(rows[:baseline].T) + 1e-4 * np.eye(rows.shape[1])
    chart = lfilter([0.2], [1, -0.8], (rows * np.linalg.solve(covariance, rows.T).T).sum(1))
    return held(chart > margin * chart[:baseline].max(), baseline)


def by_river(run: Run, baseline: int, new_detector: Callable[[], Any]) -> Floats:
    """One detector for each output, on the standardised errors of a linear model frozen on the baseline."""
    rows, outputs = with_lags(run, baseline), slice(run.inputs, run.values.shape[1])
    known = np.column_stack([np.delete(rows, outputs, 1), np.ones(len(rows))])
    errors = rows[:, outputs] - known @ np.linalg.lstsq(known[:baseline], rows[:baseline, outputs])[0]
    signals = np.zeros(len(rows), np.bool_)
    for column in (errors / errors[:baseline].std(0)).T.tolist():
        detector = new_detector()
        for row, error in enumerate(column):
            detector.update(error)
            signals[row] |= detector.drift_detected
    return held(signals, baseline)


METHODS = {
    "`brsl`": by_monitor,
    **{f"T² at {margin}": partial(by_t_squared, margin=margin) for margin in (1.1, 1.3, 2.0)},
    "River's ADWIN": partial(by_river, new_detector=drift.ADWIN),
    "River's Page-Hinkley": partial(by_river, new_detector=drift.PageHinkley),
}


def score(runs: list[Run], alarms: list[Floats]) -> list[str]:
    """A fault is found by an alarm that starts during it. One not found counts as infinitely late."""
    delays, false = [], 0
    for run, alarm in zip(runs, alarms, strict=True):
        starts, (start, end) = (
            np.flatnonzero(np.diff(alarm * 1, prepend=0) > 0),
            run.fault or (len(alarm),) * 2,
        )
        false += int((starts < start).sum())
        if run.fault:
            delays.append(min(starts[(starts >= start) & (starts < end)] - start, default=np.inf))
    return [f"{np.isfinite(delays).sum()} of {len(delays)}", f"{np.median(delays):g}", str(false)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conditions", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for name, plant in PLANTS.items():
        runs = list(read_runs(folder / name, plant))
        healthy = sum((run.fault[0] if run.fault else len(run.values)) - plant.baseline for run in runs)
        print_table(
            [name, "found", "median delay", f"false alarms in {healthy:,} rows"],
            (
                [method, *score(runs, [judge(run, plant.baseline) for run in runs])]
                for method, judge in METHODS.items()
            ),
        )


if __name__ == "__main__":
    main()
