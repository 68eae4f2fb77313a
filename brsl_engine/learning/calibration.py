"""The first rows, held until every output has enough of them to fix the scales."""

import numpy as np

from brsl_engine.learning.row_pool import GLITCH
from brsl_engine.numerics.compiling import Flags, Floats, Ints

LARGEST = 1e100  # beyond any measurement, yet its square is finite


class Calibration:
    """Keeps, for each output, the latest `wanted` rows in which it and every term are known."""

    def __init__(self, terms: int, outputs: int, wanted: int) -> None:
        self.terms, self.wanted = terms, wanted
        self.rows: Floats = np.zeros((0, terms + outputs))
        self.stamps: Ints = np.zeros(0, np.int64)

    @property
    def done(self) -> bool:
        return len(self.rows) >= self.wanted and bool(self._measured().sum(0).min() >= self.wanted)

    def take(self, rows: Floats, stamps: Ints) -> int:
        """Take rows (terms, then outputs) up to the one that completes it; return how many."""
        finite = np.isfinite(rows)
        measured = finite[:, self.terms :] & finite[:, : self.terms].all(1, keepdims=True)
        enough = (measured.cumsum(0) + self._measured().sum(0) >= self.wanted).all(1)
        taken = int(enough.argmax()) + 1 if enough.any() else len(rows)
        useful = np.flatnonzero(measured[:taken].any(1))
        values = np.where(finite[useful], rows[useful].clip(-LARGEST, LARGEST), np.nan)
        self.rows = np.concatenate([self.rows, values])
        self.stamps = np.concatenate([self.stamps, stamps[useful]])
        self.trim()
        return taken

    def trim(self) -> None:
        if len(self.rows) > self.wanted:
            measured = self._measured()
            recent = (measured & (measured[::-1].cumsum(0)[::-1] <= self.wanted)).any(1)
            self.rows, self.stamps = self.rows[recent], self.stamps[recent]

    def _measured(self) -> Flags:
        return ~np.isnan(self.rows[:, self.terms :])


def mean_and_sd(rows: Floats) -> tuple[Floats, Floats]:
    """Of each column, leaving out NaN.

    A constant column is scaled by its own size. The paper's tiny epsilon would blow it up as soon
    as it moved.
    """
    mean, sd = np.nanmean(rows, 0), np.nanstd(rows, 0, ddof=1)
    constant = sd <= 1e-13 * np.abs(mean) + 1 / LARGEST
    return mean, np.where(constant, np.maximum(np.abs(mean), 1.0), sd)


def without_glitches(rows: Floats, terms: int) -> Floats:
    """NaN in place of each value that is absurdly far from the bulk of its column."""
    low, high = _bulk(rows)
    reach = GLITCH * np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    cleaned = np.where((rows < low - reach) | (rows > high + reach), np.nan, rows)
    usable = np.isfinite(cleaned[:, terms:]) & np.isfinite(cleaned[:, :terms]).all(1, keepdims=True)
    enough = 2 * usable.sum(0) >= np.isfinite(rows[:, terms:]).sum(0)
    return cleaned if enough.all() else rows  # what happens on most rows is no glitch


def usual_sd(rows: Floats) -> Floats:
    """The standard deviation of each column with its spikes cut short; 0 if it hardly ever moves."""
    low, high = _bulk(rows)
    sd: Floats = np.nanstd(rows.clip(low - 2 * (high - low), high + 2 * (high - low)), 0)
    return np.where(high - low > 1e-13 * np.abs(high), sd, 0.0)


def _bulk(rows: Floats) -> tuple[Floats, Floats]:
    """The 5% and 95% points of each column; `nanquantile` takes longer than the rest of calibration."""
    ordered, last, columns = np.sort(rows, 0), np.isfinite(rows).sum(0) - 1, np.arange(rows.shape[1])
    cut = np.maximum(last // 20, 1)
    return ordered[cut, columns], ordered[last - cut, columns]
