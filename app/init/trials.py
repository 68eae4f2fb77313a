"""Choose the inputs and the dictionary by trying them on the first rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brsl_engine import Dictionary, Model, Settings
from producers.historian.sheet import Flags, Floats, Ints

MOST_TRIED_TERMS = 200
FEWEST_SCORED_ROWS = 30
# A larger dictionary has to be clearly better: its terms cost time, and are riskier outside the data seen.
LAG_GAIN, PRODUCT_GAIN = 0.98, 0.93


@dataclass(frozen=True)
class Design:
    degree: int = 1
    input_lags: int = 0
    output_lags: int = 0

    def __str__(self) -> str:
        parts = ["inputs", *["their products"] * (self.degree > 1)]
        parts += [f"input lags to {self.input_lags}"] * bool(self.input_lags)
        return ", ".join(parts + [f"output lags to {self.output_lags}"] * bool(self.output_lags))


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
    errors: dict[Design, float] = field(default_factory=dict)  # of each design tried, beside the first

    def keys(self, design: Design) -> dict[str, Any]:
        """The design as keys of a model's table."""
        keys = {"degree": design.degree, "input_lags": design.input_lags}
        if len(self.lagged) == len(self.outputs) or not design.output_lags:
            return keys | {"output_lags": design.output_lags}
        return keys | {
            "terms": [f"{y}[-{lag}]" for y in self.lagged for lag in range(1, design.output_lags + 1)]
        }

    def misses(self, design: Design, settings: Settings) -> Floats:
        keys = self.keys(design)
        dictionary = Dictionary(list(self.inputs), list(self.outputs), scaling=self.scaling, **keys)
        measured = np.column_stack(list(self.outputs.values()))
        inputs = np.array(list(self.inputs.values())).reshape(len(self.inputs), len(measured)).T
        predicted = Model(dictionary, settings).run(inputs, measured, self.steps, learn=self.running).mean
        return np.where(self.running[:, None], predicted - measured, np.nan)

    def size(self, design: Design) -> int:
        count = len(self.inputs)
        products = count * (count + 1) // 2 * (design.degree > 1)
        return count * (1 + design.input_lags) + products + len(self.lagged) * design.output_lags


def error_ratio(misses: Floats, rival: Floats) -> float | None:
    """The geometric mean over outputs of the ratio of RMSEs, on the rows that both predicted."""
    ratios = []
    for own, other in zip(misses.T, rival.T, strict=True):
        both = np.abs(np.array([own, other]))[:, np.isfinite(own) & np.isfinite(other)]
        if both.shape[1] >= max(FEWEST_SCORED_ROWS, np.isfinite(other).sum() / 2):
            # A few spikes, which no design foresees, would make them all look alike.
            squares = np.minimum(both, np.quantile(both.max(axis=0), 0.998).clip(max=1e150)) ** 2
            ratios.append(np.log(squares.mean(axis=1) + 1e-300) @ [0.5, -0.5])
    return float(np.exp(np.mean(ratios))) if ratios else None


def choose_design(excerpt: Excerpt, settings: Settings) -> Design:
    """Try lags, fewer lags, more lags and products in turn, and keep each step that pays."""
    output_lags = 2 * bool(excerpt.lagged)
    if not excerpt.inputs:
        return Design(output_lags=output_lags)
    best = Design()
    plain = best_misses = excerpt.misses(best, settings)
    excerpt.errors[best] = 1.0
    for lags in [(1, output_lags), (0, output_lags), (3, 2 * output_lags), None]:
        design = Design(2, best.input_lags, best.output_lags) if lags is None else Design(1, *lags)
        if design in excerpt.errors or excerpt.size(design) > min(MOST_TRIED_TERMS, settings.calibration):
            continue
        misses = excerpt.misses(design, settings)
        overall, gain = error_ratio(misses, plain), error_ratio(misses, best_misses)
        if overall is not None and gain is not None:
            excerpt.errors[design] = overall
            if gain < (LAG_GAIN if lags else PRODUCT_GAIN):
                best, best_misses = design, misses
    return best
