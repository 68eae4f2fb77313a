"""The rows on which dictionaries are tried, and the designs of those dictionaries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brsl_engine import Dictionary, Model, Settings
from brsl_engine.terms.angles import nearest_turn
from producers.historian.sheet import Flags, Floats, Ints


@dataclass(frozen=True)
class Design:
    degree: int = 1
    input_lags: int = 0
    output_lags: int = 0
    curves: tuple[str, ...] = ()  # what each is of
    picked: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = ["inputs", *["their products"] * (self.degree > 1), *["curves"] * bool(self.curves)]
        parts += ["lagged curves"] * any("[" in read for read in self.curves)
        parts += [f"input lags to {self.input_lags}"] * bool(self.input_lags)
        parts += [f"output lags to {self.output_lags}"] * bool(self.output_lags)
        return ", ".join(parts + [f"{len(self.picked)} picked"] * bool(self.picked))


@dataclass
class Excerpt:
    """Aligned rows of one unit, by channel."""

    steps: Ints
    running: Flags
    inputs: dict[str, Floats]
    outputs: dict[str, Floats]
    lagged: list[str]  # the outputs whose own past may be used
    scaling: dict[str, tuple[float, float]]
    angles: dict[str, float]  # each one's full turn
    ranges: dict[str, tuple[float, float]]  # of outputs

    def keys(self, design: Design) -> dict[str, Any]:
        """The design as keys of a model's table."""
        keys: dict[str, Any] = {"degree": design.degree, "input_lags": design.input_lags}
        terms = [*(f"curve({read})" for read in design.curves), *design.picked]
        if len(self.lagged) == len(self.outputs) or not design.output_lags:
            keys["output_lags"] = design.output_lags
        else:
            terms += [f"{y}[-{lag}]" for y in self.lagged for lag in range(1, design.output_lags + 1)]
        return keys | {"terms": terms} if terms else keys

    def dictionary(self, design: Design) -> Dictionary:
        return Dictionary(
            list(self.inputs),
            list(self.outputs),
            scaling=self.scaling,
            angles=self.angles,
            **self.keys(design),
        )

    def size(self, design: Design) -> int:
        count = len(self.inputs) + len(self.inputs.keys() & self.angles)
        products = count * (count + 1) // 2 * (design.degree > 1)
        lags = count * design.input_lags + len(self.lagged) * design.output_lags
        return count + products + lags + len(design.curves) + len(design.picked)

    def model(self, design: Design, settings: Settings) -> Model:
        return Model(self.dictionary(design), settings, ranges=self.ranges, missing_inputs="estimate")

    def misses(self, model: Model) -> Floats:
        measured = np.column_stack(list(self.outputs.values()))
        inputs = np.array(list(self.inputs.values())).reshape(len(self.inputs), len(measured)).T
        misses = model.run(inputs, measured, self.steps, learn=self.running).mean - measured
        misses[~self.running] = np.nan
        return nearest_turn(misses, 0, [self.angles.get(name, 0) for name in self.outputs])

    def column(self, channel: str, lag: int = 0) -> Floats:
        """Scaled as a term sees it, on the running rows."""
        values = self.inputs[channel] if channel in self.inputs else self.outputs[channel]
        nominal, scale = self.scaling.get(channel, (0, 1))
        rows = self.steps.searchsorted(self.steps - lag)
        known = self.running & (self.steps[rows] == self.steps - lag)
        return np.where(known, (values[rows].clip(-1e100, 1e100) - nominal) / scale, np.nan)
