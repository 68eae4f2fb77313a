"""How much the published equation differs from one day to the next, on recorded plants."""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np

from app.plant import parse_plant
from benchmarks.recordings import read_recording
from benchmarks.tables import print_table
from brsl_engine import Model, OutputEquation

DAY_MS = 86_400_000
FIRST_ROW = 1000  # by then the first support has settled


def compare(pairs: list[tuple[OutputEquation, OutputEquation]]) -> list[str]:
    """Of equations a day apart: how often the terms are the same, and how the common coefficients differ."""
    same, common = [], []
    for before, after in pairs:
        old, new = ({term: (value, sd) for term, value, sd in each.terms} for each in (before, after))
        same.append(old.keys() == new.keys())
        common += [(*old[term], *new[term]) for term in old if term in new]
    first, first_sd, second, second_sd = np.array(common).reshape(-1, 4).T
    step = np.abs(second - first)
    return [
        f"{np.mean(same):.0%}",
        f"{np.median(step / np.maximum(np.abs(first), 1e-300)):.1%}",
        f"{np.mean(step < 2 * np.hypot(first_sd, second_sd)):.0%}",
        f"{np.mean(first * second < 0):.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.steadiness", description=__doc__)
    parser.add_argument("folder", type=Path, help="recorded plants, as for benchmarks.real_data")
    rows = []
    for path in sorted(parser.parse_args().folder.glob("*.toml")):
        recording = read_recording(path)
        (spec,) = parse_plant(path.read_text(encoding="utf-8")).models.values()
        day, places = max(DAY_MS // spec.period_ms, 1), np.arange(len(recording.outputs))
        daily = (places >= FIRST_ROW) & ((places - FIRST_ROW) % day == 0)
        if daily.sum() < 3:
            continue
        model = Model(recording.dictionary(), recording.settings())
        days = [
            each.outputs
            for _, each in model.run(recording.inputs, recording.outputs, snapshots=daily).equations
        ]
        for name, series in zip(recording.keys["outputs"], zip(*days, strict=True), strict=True):
            pairs = list(pairwise(series))
            rows.append([f"`{path.stem}`: `{name}`", str(len(pairs)), *compare(pairs)])
    print_table(["plant: output", "days", "same terms", "median move", "within 2 sd", "changed sign"], rows)


if __name__ == "__main__":
    main()
