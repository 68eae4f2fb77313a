"""Choose the dictionary by running the engine on the first rows."""

from dataclasses import replace

import numpy as np

from app.init.excerpt import Design, Excerpt
from app.init.screening import curved_inputs, explained_share, promising_terms
from app.plant.limits import MAX_STATE_BYTES
from brsl_engine import Settings
from producers.historian.sheet import Floats

MOST_TRIED_TERMS = 200
MOST_CURVES = 12  # a unit's state grows with the square of their number
FEW_INPUTS = 4  # of more, only the promising products are offered
FEWEST_SCORED_ROWS = 30
# How much a larger dictionary must lower the error. Products are riskier outside the data seen.
GAIN, PRODUCT_GAIN = 0.01, 0.05
# An output's own lags say little of the plant, and follow its faults. Where inputs explain it they need more.
OWN_LAG_GAIN, EXPLAINED = 0.05, 0.9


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


class Trials:
    """Grow the dictionary step by step, and keep each step that pays."""

    def __init__(self, excerpt: Excerpt, settings: Settings) -> None:
        self.excerpt, self._settings = excerpt, settings
        self.errors: dict[Design, float] = {}  # of each design tried, beside the first
        self.best = Design(output_lags=2 * (not excerpt.inputs))
        if excerpt.inputs:
            self._plain = self._best_misses = excerpt.misses(excerpt.model(self.best, settings))
            self.errors[self.best] = 1.0
            self._search()

    def _search(self) -> None:
        excerpt, curves = self.excerpt, tuple(curved_inputs(self.excerpt, MOST_CURVES))
        self._try(replace(self.best, curves=curves), GAIN)
        self._try(replace(self.best, input_lags=1), GAIN)
        if self.best.input_lags:
            self._try(replace(self.best, input_lags=3), GAIN)
        self._try_picked()
        if excerpt.lagged:
            self._try_own_lags()
        # Lags may have made curves worth having, or needless.
        self._try(replace(self.best, curves=() if self.best.curves else curves), GAIN)
        if self.best.curves and self.best.input_lags and 2 * len(curves) <= MOST_CURVES:
            self._try(replace(self.best, curves=(*curves, *(f"{x}[-1]" for x in curves))), 2 * GAIN)
        if len(excerpt.inputs) <= FEW_INPUTS:
            self._try(replace(self.best, degree=2), PRODUCT_GAIN)

    def _try_own_lags(self) -> None:
        without = self.best
        gain = OWN_LAG_GAIN if explained_share(self.excerpt, without) >= EXPLAINED else GAIN
        for input_lags, output_lags in ((max(without.input_lags, 1), 2), (0, 2), (1, 2), (3, 4)):
            design = replace(without, input_lags=input_lags, output_lags=output_lags)
            self._try(design, GAIN if self.best.output_lags else gain)
            if min(self.errors.values()) > (1 - GAIN / 2) * self.errors[without] and design in self.errors:
                return
        if self.best.output_lags:
            self._try_picked()

    def _try_picked(self) -> None:
        picked = promising_terms(self.excerpt, self.best, with_products=len(self.excerpt.inputs) > FEW_INPUTS)
        self._try(replace(self.best, picked=tuple(picked)), 3 * GAIN)

    def _try(self, design: Design, gain: float) -> None:
        size = self.excerpt.size(design)
        if design in self.errors or size > min(MOST_TRIED_TERMS, self._settings.calibration):
            return
        model = self.excerpt.model(design, self._settings)
        if model.usual_state_bytes > MAX_STATE_BYTES // 2:
            return
        misses = self.excerpt.misses(model)
        overall, ratio = error_ratio(misses, self._plain), error_ratio(misses, self._best_misses)
        if overall is not None and ratio is not None:
            self.errors[design] = overall
            by_chance = 0.5 / np.sqrt(np.isfinite(misses).any(axis=1).sum())
            is_simpler = size < self.excerpt.size(self.best) and design.output_lags <= self.best.output_lags
            if ratio < (1 + GAIN / 2 if is_simpler else 1 - max(gain, by_chance)):
                self.best, self._best_misses = design, misses
