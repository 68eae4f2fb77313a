"""The default method with each of its parts taken out in turn."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import endurance
from benchmarks.detection import learner_for, outcomes, summary, with_other_switches
from benchmarks.real_data import SETTLING_ROWS, best_rls_error
from benchmarks.recordings import Recording, read_recording, rmse
from benchmarks.recursive import Floats
from benchmarks.removals import CONFIRMING, PREDICTING, RECOMPILED, Removal
from benchmarks.tables import print_table
from brsl_engine import Model
from producers.simulated import simulate

SPIKES = ("a 1e30 spike in an input", "a 1e30 spike in the output", "a burst of 100 standard deviations")
Measure = Callable[[list[Recording], list[Floats], range, str], list[str]]
simulated = cache(simulate)


def peer_error(recording: Recording) -> Floats:
    terms, head = (
        recording.dictionary().evaluate(recording.inputs, recording.outputs),
        recording.settings().calibration,
    )
    return best_rls_error(terms, recording.outputs, head, slice(head + SETTLING_ROWS, None))


def on_recordings(recordings: list[Recording], peers: list[Floats], method: str) -> list[str]:
    """The error over tuned RLS's, the range of coverage, and changes in 1,000 rows."""
    if not recordings:
        return ["", "", ""]
    ratios, coverages, rates = [], [], []
    for recording, peer in zip(recordings, peers, strict=True):
        settings, y = recording.settings(method=method), recording.outputs
        steps = Model(recording.dictionary(), settings).run(recording.inputs, y)
        scored = slice(settings.calibration + SETTLING_ROWS, None)
        ratios += list(rmse(steps.mean[scored], y[scored]) / peer)
        coverages += list(((steps.lower <= y) & (y <= steps.upper))[scored].mean(0))
        rates += [1000 * sum(change.kind == "change" for change in steps.changes) / y.size] * y.shape[1]
    return [
        f"{np.exp(np.log(ratios).mean()):.3f}",
        f"{min(coverages):.1%} to {max(coverages):.1%}",
        f"{np.mean(rates):.2f}",
    ]


def simulated_error(name: str, seeds: range, method: str) -> str:
    errors = []
    for seed in seeds:
        plant = simulated(name, seed)
        squares = (
            learner_for(plant, method=method).run(plant.terms, plant.measured).mean - plant.measured
        ) ** 2
        errors.append(np.sqrt(np.nanmean(squares) * (len(plant.outputs) if name == "tracking" else 1)))
    return f"{np.mean(errors):.4f}"


def error_after_spikes(method: str) -> str:
    ratios = []
    for upset in SPIKES:
        inputs, output, over = endurance.episode(upset, np.random.default_rng(0))
        errors = endurance.new_model(method).run(inputs, output).mean[:, 0] - output
        ratios.append(endurance.error_ratio(errors, over, wait=20))
    return f"{max(ratios):.3g}"


def predicting(recordings: list[Recording], peers: list[Floats], seeds: range, method: str) -> list[str]:
    errors = [simulated_error(name, seeds, method) for name in ("tracking", "powerplant")]
    return [*errors, *on_recordings(recordings, peers, method)[:2], error_after_spikes(method)]


def confirming(recordings: list[Recording], peers: list[Floats], seeds: range, method: str) -> list[str]:
    cells = []
    for name in ("tracking", "powerplant"):
        plants = (with_other_switches(name, seed) for seed in seeds)
        _, found, delay, _, false = summary(outcomes(plants, lambda plant: learner_for(plant, method=method)))
        cells.append(" / ".join([found, delay or "-", false]))
    return [*cells, on_recordings(recordings, peers, method)[2]]


def measure_without(removal: Removal, measure: Measure, arguments: tuple) -> list[str]:
    with removal():
        return measure(*arguments)


def in_new_process(removal: Removal, measure: Measure, arguments: tuple) -> list[str]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure_without, (removal, measure, arguments))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="recorded plants, as for benchmarks.real_data")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    recordings = [read_recording(path) for path in sorted(args.folder.glob("*.toml"))] if args.folder else []
    peers, seeds = [peer_error(recording) for recording in recordings], range(1000, 1000 + args.seeds)

    def rows(removals: dict[str, Removal], measure: Measure) -> Iterator[list[str]]:
        for name, removal in removals.items():
            run = in_new_process if removal in RECOMPILED else measure_without
            yield [name, *run(removal, measure, (recordings, peers, seeds, "default"))]
        yield ['`method = "paper"`', *measure(recordings, peers, seeds, "paper")]

    print_table(
        [
            "",
            "`tracking` RMSE",
            "`powerplant` RMSE",
            "recorded: error over RLS",
            "recorded: coverage",
            "error after a spike",
        ],
        rows(PREDICTING, predicting),
    )
    print_table(
        [
            "",
            "`tracking`: found / delay / false",
            "`powerplant`: the same",
            "recorded: changes in 1,000 rows",
        ],
        rows(CONFIRMING, confirming),
    )


if __name__ == "__main__":
    main()
