"""The first rows, held until every output has enough of them to fix the scales."""

import math

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learning.row_pool import GLITCH
from brsl_engine.numerics.compiling import Flags, Floats, Ints, compiled, entry_point
from brsl_engine.results import CALIBRATING, MISSING_INPUT

LARGEST = 1e100  # beyond any measurement, yet its square is finite
BULK = 3.3  # standard deviations between a normal column's 5% and 95% points
FEWEST_TO_SCALE = 90  # rows; the first fit does not begin on fewer
MOST_HELD_BACK = 24  # rows; enough to give each output's tasks rows of their own


class Calibration:
    """Keeps, for each output, the latest `wanted` rows in which it and every term are known."""

    def __init__(self, terms: int, outputs: int, wanted: int) -> None:
        self.terms, self.wanted = terms, wanted
        self.rows: Floats = np.zeros((0, terms + outputs))
        self.stamps: Ints = np.zeros(0, np.int64)

    @property
    def done(self) -> bool:
        return len(self.rows) >= self.wanted and bool(self._measured().sum(0).min() >= self.wanted)

    def take(self, rows: Floats, stamps: Ints, status: NDArray[np.int8]) -> int:
        """Take rows (terms, then outputs) up to the one that completes it, with a status; return how many."""
        held = len(self.rows)
        values, labels = np.empty((held + len(rows), rows.shape[1])), np.empty(held + len(rows), np.int64)
        values[:held], labels[:held] = self.rows, self.stamps
        counts = np.zeros(rows.shape[1] - self.terms, np.int64)
        taken, held = _take(rows, stamps, self.wanted, counts, status, values, labels)
        self.rows, self.stamps = values[:held], labels[:held]
        if held < len(values):  # let go of the room that was not needed
            self.rows, self.stamps = self.rows.copy(), self.stamps.copy()
        self.trim()
        return taken

    def trim(self) -> None:
        if len(self.rows) > self.wanted:
            measured = self._measured()
            recent = (measured & (measured[::-1].cumsum(0)[::-1] <= self.wanted)).any(1)
            self.rows, self.stamps = self.rows[recent], self.stamps[recent]

    def _measured(self) -> Flags:
        return ~np.isnan(self.rows[:, self.terms :])


def held_back(wanted: int) -> int:
    """The last calibration rows, over which the work of the first fit is shared out."""
    return min(max(wanted - FEWEST_TO_SCALE, 0), MOST_HELD_BACK)


@entry_point
def _take(
    rows: Floats,
    stamps: Ints,
    wanted: int,
    counts: Ints,
    status: NDArray[np.int8],
    values: Floats,
    labels: Ints,
) -> tuple[int, int]:
    """`values` has the rows held, and room for these. Returns how many it takes, and then holds."""
    held, terms = len(values) - len(rows), rows.shape[1] - len(counts)
    for place in range(held):
        _count_measured(values[place, terms:], counts)
    for index in range(len(rows)):
        known, measured = True, False
        for j in range(rows.shape[1]):
            finite = math.isfinite(rows[index, j])
            values[held, j] = min(max(rows[index, j], -LARGEST), LARGEST) if finite else math.nan
            known, measured = known and (finite or j >= terms), measured or (finite and j >= terms)
        status[index], labels[held] = CALIBRATING if known else MISSING_INPUT, stamps[index]
        useful = known and measured
        fewest = _count_measured(values[held, terms if useful else rows.shape[1] :], counts)
        held += useful
        if fewest >= wanted:
            return index + 1, held
    return len(rows), held


@compiled
def _count_measured(outputs: Floats, counts: Ints) -> int:
    """Returns the lowest count."""
    for output in range(len(outputs)):
        counts[output] += not math.isnan(outputs[output])
    fewest = counts[0]
    for count in counts:
        fewest = min(fewest, count)
    return int(fewest)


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
