"""The engine alone, beside River, padasip and PySINDy, and against the dictionary's size."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import padasip
import pysindy
from river.linear_model import BayesianLinearRegression

from app.plant import parse_plant
from app.plant.blueprint import blueprints
from benchmarks.speed.measuring import best_of, print_table
from brsl_engine import Learner, Model, Settings
from producers.simulated import Simulation, simulate

REPEATS = 5
SINDY_ROWS = 200


def standardised(plant: Simulation) -> np.ndarray:
    head = plant.terms[: plant.settings["calibration"]]
    return (plant.terms - head.mean(axis=0)) / head.std(axis=0)


def river_us(plant: Simulation) -> float:
    """With or without forgetting, whichever is quicker. Its terms are put in dicts beforehand, untimed."""
    rows = [dict(zip(plant.term_names, row, strict=True)) for row in standardised(plant).tolist()]
    measured = plant.measured.tolist()

    def work(smoothing: float | None) -> None:
        models = [BayesianLinearRegression(smoothing=smoothing) for _ in plant.outputs]
        for x, ys in zip(rows, measured, strict=True):
            for model, y in zip(models, ys, strict=True):
                model.predict_one(x)
                model.learn_one(x, y)

    return 1e6 * min(best_of(REPEATS, partial(work, smoothing)) for smoothing in (None, 0.992)) / len(rows)


def padasip_us(plant: Simulation) -> float:
    terms, measured = standardised(plant), plant.measured.tolist()

    def work() -> None:
        filters = [padasip.filters.FilterRLS(terms.shape[1], mu=0.992, w="zeros") for _ in plant.outputs]
        for x, ys in zip(terms, measured, strict=True):
            for one, y in zip(filters, ys, strict=True):
                one.predict(x)
                one.adapt(y, x)

    return 1e6 * best_of(REPEATS, work) / len(terms)


def pysindy_us(plant: Simulation) -> float:
    terms, window = standardised(plant), plant.settings["window"]

    def work() -> None:
        for row in range(window, window + SINDY_ROWS):
            recent = slice(row - window, row)
            pysindy.STLSQ(threshold=0.06).fit(terms[recent], plant.measured[recent]).predict(
                terms[row : row + 1]
            )

    with warnings.catch_warnings(action="ignore"):
        return 1e6 * best_of(2, work) / SINDY_ROWS


def brsl_us(plant: Simulation, method: str = "default", rows_a_call: int | None = None) -> float:
    """From raw channels, so the terms' evaluation is timed too. Calibration's quick rows are left out."""
    (blueprint,) = blueprints(parse_plant(f'{plant.plant_toml}method = "{method}"'))
    inputs = np.column_stack([plant.channels[name] for name in plant.inputs])
    first, rows = plant.settings["calibration"], len(inputs)
    model = blueprint.new_model()
    model.run(inputs[:first], plant.measured[:first])
    calibrated, size = model.to_bytes(), rows_a_call or rows

    def work() -> None:
        model = Model.from_bytes(calibrated)
        for start in range(first, rows, size):
            model.run(inputs[start : start + size], plant.measured[start : start + size])

    return 1e6 * best_of(REPEATS, work) / (rows - first)


def by_dictionary_size() -> Iterator[list[str]]:
    rng, rows, settings = np.random.default_rng(0), 3000, Settings()
    for count in (25, 80, 300, 1000):
        terms = rng.normal(size=(settings.calibration + rows, count))
        outputs = terms[:, :6] @ rng.normal(size=(6, 2)) + 0.06 * rng.normal(size=(len(terms), 2))
        learner = Learner([f"x{index}" for index in range(count)], ["y1", "y2"], settings)
        head = settings.calibration
        calibration_s = best_of(1, partial(learner.run, terms[:head], outputs[:head]))
        stored = learner.to_bytes()
        seconds = min(
            best_of(1, partial(Learner.from_bytes(stored).run, terms[head:], outputs[head:]))
            for _ in range(3)
        )
        yield [
            f"{count:,}",
            f"{1e6 * seconds / rows:.1f}",
            f"{calibration_s:.3f}",
            f"{len(stored) / 1000:,.0f}",
        ]


def one_row_us() -> tuple[float, float]:
    """`Model.predict` and `Model.run` on each next row of a model with lags."""
    plant = simulate("powerplant", rows=3000)
    (blueprint,) = blueprints(parse_plant(f"{plant.plant_toml}output_lags = 1"))
    inputs, model, seconds = (
        np.column_stack([plant.channels[name] for name in plant.inputs]),
        blueprint.new_model(),
        [],
    )
    model.run(inputs[:1000], plant.measured[:1000])
    for rows in map(slice, range(1000, 3000), range(1001, 3001)):
        calls = partial(model.predict, inputs[rows]), partial(model.run, inputs[rows], plant.measured[rows])
        seconds.append([best_of(1, call) for call in calls])
    return tuple(1e6 * np.median(seconds, 0))


def early_and_late_us() -> tuple[float, float]:
    """A `powerplant` row among a unit's first 550, calibration included, and among the next 2,450."""
    seconds = []
    for seed in range(2 * REPEATS):
        plant = simulate("powerplant", seed, rows=3000)
        model = blueprints(parse_plant(plant.plant_toml))[0].new_model()
        inputs = np.column_stack([plant.channels[name] for name in plant.inputs])
        parts = slice(550), slice(550, None)
        seconds.append([best_of(1, partial(model.run, inputs[rows], plant.measured[rows])) for rows in parts])
    return tuple(1e6 * np.median(seconds, 0) / (550, 2450))


def run(_: Path) -> None:
    plant = simulate("tracking")
    # In turns, so that a change in the machine's own speed meets both.
    own, river = np.min([(brsl_us(plant), river_us(plant)) for _ in range(3)], 0)
    costs = {
        "brsl": own,
        "brsl, one row a call": brsl_us(plant, rows_a_call=1),
        'brsl, `method = "paper"`': brsl_us(plant, "paper"),
        "River `BayesianLinearRegression`": river,
        "padasip RLS": padasip_us(plant),
        "PySINDy STLSQ refit": pysindy_us(plant),
    }
    print_table(
        "Engine: predict and learn on `tracking`",
        ["", "µs a row", "times brsl's"],
        ([name, f"{us:,.1f}", f"{us / costs['brsl']:.1f}"] for name, us in costs.items()),
    )
    pairs = {
        "a row of the first 550, and a later one": early_and_late_us(),
        "`predict` and `run` of one row, with lags": one_row_us(),
    }
    print_table(
        "`powerplant`",
        ["", "µs", "µs", "ratio"],
        (
            [name, f"{first:.1f}", f"{second:.1f}", f"{first / second:.2f}"]
            for name, (first, second) in pairs.items()
        ),
    )
    print_table(
        "Dictionary size, two outputs",
        ["terms", "µs a row", "calibration, s", "state, kB"],
        by_dictionary_size(),
    )
