"""Predict an output that is measured late, rarely or no longer, and one whose input is missing."""

import argparse
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from benchmarks.recordings import Recording, read_recording, rmse
from benchmarks.recursive import Floats
from benchmarks.tables import print_table
from brsl_engine import OK, Model

Flags = NDArray[np.bool_]

ANALYSER_DELAY = 4  # 48 minutes, with rows 12 minutes apart
SEEDS = 5
FIRST_SCORED = 1000  # on the simulated plants; some cases are measured on every row until then
RECORDINGS = ("debutanizer", "cascaded_tanks", "boiler_house", "gas_turbine", "wind_turbine")
HORIZONS = (1, 16, 64, 256, 1500)  # rows ahead, at which one column of forecasts ends and the next begins
ORIGINS, FIRST_ORIGIN, MOST_ROWS = 24, 500, 7000
OUTAGE = 1200, 1800  # the rows for which an input is missing
COLUMNS = {"RMSE": ".4f", "holding": ".4f", "ratio": ".2f", "coverage": ".1%", "changes": ".1f"}


def score(recording: Recording, measured: Flags, delay: int, first_scored: int = 0, **changes: int) -> Floats:
    """COLUMNS, over every row from the first prediction on, whether it was measured or not."""
    truth, rows = recording.outputs, np.arange(len(measured))
    plant = recording._replace(keys=recording.keys | changes)
    model = Model(plant.dictionary(), plant.settings(), dict.fromkeys(plant.keys["outputs"], delay))
    steps = model.run(recording.inputs, np.where(measured[:, None], truth, np.nan))
    scored = slice(max(first_scored, int((steps.status == OK).argmax())), None)
    newest = np.maximum.accumulate(np.where(measured, rows, 0))
    held = truth[newest[np.maximum(rows - max(delay, 1), 0)]]
    (error,), (holding,) = (rmse(predicted[scored], truth[scored]) for predicted in (steps.mean, held))
    covered = ((steps.lower <= truth) & (truth <= steps.upper))[scored].mean()
    return np.array(
        [error, holding, error / holding, covered, sum(c.kind == "change" for c in steps.changes)]
    )


def debutanizer_cases(folder: Path) -> Iterator[tuple[str, Floats]]:
    column = read_recording(folder / "debutanizer.toml")
    rows = np.arange(len(column.inputs))
    yield "every row, 48 minutes late", score(column, rows >= 0, ANALYSER_DELAY)
    yield "the same with no `output_lags`", score(column, rows >= 0, ANALYSER_DELAY, output_lags=0)
    yield "every fourth row, 48 minutes late", score(column, rows % 4 == 0, ANALYSER_DELAY, calibration=100)
    yield "never again after row 900", score(column, rows < 900, 0, first_scored=900)
    yield "the same with no `output_lags`", score(column, rows < 900, 0, first_scored=900, output_lags=0)


def lagging_plant(seed: int, rows: int, pole: float) -> Recording:
    """A first-order plant whose steady state is 2 u1 - u2, with two idle inputs. Nothing ever changes."""
    random = np.random.default_rng(seed)
    inputs = lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.normal(size=(rows, 4)), axis=0)
    drive = (1 - pole) * (2 * inputs[:, 0] - inputs[:, 1]) + random.normal(
        0, 0.1 * np.sqrt(1 - pole**2), rows
    )
    keys = {"inputs": ["u1", "u2", "u3", "u4"], "outputs": ["y"], "output_lags": 2, "calibration": 100}
    return Recording(keys, inputs, lfilter([1], [1, -pole], drive)[:, None])


def simulated_cases() -> Iterator[tuple[str, Floats]]:
    rows, long = np.arange(8000), np.arange(40_000)
    chance = np.random.default_rng(0).random(len(rows))
    cases = {
        "every row, 5 rows late": (0.9, rows >= 0, 5, {}),
        "70% of rows, at random": (0.9, chance < 0.7, 0, {}),
        "every tenth row": (0.9, rows % 10 == 0, 0, {}),
        "10% of rows, at random": (0.9, chance < 0.1, 0, {}),
        "every tenth row, 25 rows late": (0.9, rows % 10 == 0, 25, {}),
        "every row up to row 1,000, then every tenth": (0.9, (rows < 1000) | (rows % 10 == 0), 0, {}),
        "never again after row 1,000": (0.9, rows < 1000, 0, {}),
        "slow plant: every 60th row, 2,700 rows late": (0.995, long % 60 == 0, 2700, {}),
        "slow plant: every row, 2,700 rows late": (0.995, long >= 0, 2700, {}),
        "the same with `window = 2700`": (0.995, long >= 0, 2700, {"window": 2700}),
    }
    for name, (pole, measured, delay, keys) in cases.items():
        plants = (lagging_plant(seed, len(measured), pole) for seed in range(SEEDS))
        yield name, np.mean([score(plant, measured, delay, FIRST_SCORED, **keys) for plant in plants], 0)


def forecast_coverage(recording: Recording, output_lags: int) -> Floats:
    """At each of HORIZONS, over forecasts from evenly spaced rows with the inputs known and no result."""
    plant = recording._replace(keys=recording.keys | {"output_lags": output_lags})
    model, rows = Model(plant.dictionary(), plant.settings()), min(len(plant.inputs), MOST_ROWS)
    inputs, outputs, covered = plant.inputs[:rows], plant.outputs[:rows], []
    for start, origin in pairwise([0, *np.linspace(FIRST_ORIGIN, rows - 300, ORIGINS).astype(int)]):
        model.run(inputs[start:origin], outputs[start:origin])
        ahead = slice(origin, origin + HORIZONS[-1])
        forecast = model.predict(inputs[ahead])
        covered.append((forecast.lower <= outputs[ahead]) & (outputs[ahead] <= forecast.upper))
    bands = (slice(*ends) for ends in pairwise(HORIZONS))
    return np.array([np.concatenate([each[band] for each in covered]).mean() for band in bands])


def forecast_cases(folder: Path | None) -> Iterator[list[str]]:
    plants = {name: read_recording(folder / f"{name}.toml") for name in RECORDINGS} if folder else {}
    plants |= {"simulated": lagging_plant(0, 5000, 0.9), "simulated, slow": lagging_plant(0, 5000, 0.995)}
    for (name, plant), lags in product(plants.items(), (2, 0)):
        yield [
            name.replace("_", " "),
            str(lags),
            *(f"{share:.0%}" for share in forecast_coverage(plant, lags)),
        ]


def span(values: Sequence[float], style: str) -> str:
    ends = (format(end(values), style) for end in (min, max)) if values else ()
    return " to ".join(dict.fromkeys(ends))


def outage_cases(folder: Path) -> Iterator[list[str]]:
    """Take each input away in turn, from one saved state. Errors are over those with every input."""
    for name in RECORDINGS:
        plant, rows = read_recording(folder / f"{name}.toml"), slice(*OUTAGE)
        model, truth = (
            Model(plant.dictionary(), plant.settings(), missing_inputs="estimate"),
            plant.outputs[rows],
        )
        model.run(plant.inputs[: rows.start], plant.outputs[: rows.start])
        saved, equations = model.to_bytes(), model.equation().outputs
        found: dict[bool, list[list[float]]] = {
            False: [],
            True: [],
        }  # by whether the equation reads the input
        whole = rmse(model.run(plant.inputs[rows], truth).mean, truth)
        holding = rmse(plant.outputs[rows.start - 1 : rows.stop - 1], truth) / whole
        for column, channel in enumerate(plant.keys["inputs"]):
            inputs = plant.inputs[rows].copy()
            inputs[:, column] = np.nan
            steps = Model.from_bytes(saved).run(inputs, truth)
            covered = ((steps.lower <= truth) & (truth <= steps.upper)).mean(0)
            for equation, *figures in zip(equations, rmse(steps.mean, truth) / whole, covered, strict=True):
                found[any(term.term.split("[")[0] == channel for term in equation.terms)].append(figures)
        cells = [
            span([figures[place] for figures in cases], style)
            for cases in found.values()
            for place, style in enumerate((".2f", ".0%"))
        ]
        yield [name.replace("_", " "), *cells, f"{holding.mean():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soft_sensing", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds NAME.toml and NAME.csv of each recording")
    folder = parser.parse_args().folder
    for cases in [debutanizer_cases(folder), simulated_cases()] if folder else [simulated_cases()]:
        print_table(
            ["measured", *COLUMNS], ([name, *map(format, values, COLUMNS.values())] for name, values in cases)
        )
    bands = [f"{first + 1} to {last:,}" for first, last in pairwise(HORIZONS)]
    print_table(["plant", "`output_lags`", *bands], forecast_cases(folder))
    if folder:
        columns = ["unused: error", "coverage", "used: error", "coverage", "holding"]
        print_table(["plant", *columns], outage_cases(folder))


if __name__ == "__main__":
    main()
