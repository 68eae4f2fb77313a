"""Samples that share a series and a time, of which one stays."""

from dataclasses import dataclass

import numpy as np

from producers.historian.sheet import Flags, Floats
from producers.historian.store import Samples


def same(first: Floats, second: Floats) -> Flags:
    found: Flags = (first == second) | (np.isnan(first) & np.isnan(second))
    return found


@dataclass
class Sifted:
    kept: Samples  # by series, and then by time
    firsts: Floats  # for each of `kept`, the first value given for its time
    lasts: Floats
    repeated: int
    conflicts: Samples
    winners: Samples  # for each conflict, the sample that stayed
    is_old_state: Flags  # for each conflict: the series had that value until then


class Previous:
    """The value before each one in its own series, from window to window."""

    def __init__(self, series_count: int) -> None:
        self._standing = np.full(series_count, np.nan)

    def __call__(self, kept: Samples, values: Floats) -> Floats:
        series = kept["series"]
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        before = np.roll(values, 1)
        before[starts] = self._standing[series[starts]]
        self._standing[series[starts]] = values[np.append(starts[1:], len(values)) - 1]
        return before


class Sifter:
    """Takes a store's windows in their order."""

    def __init__(self, series_count: int, keep_last: bool) -> None:
        self._keep_last, self._previous = keep_last, Previous(series_count)

    def sift(self, window: Samples) -> Sifted:
        series = window["series"]
        # NumPy sorts 16-bit keys by radix, in linear time.
        keys = series.astype(np.uint16) if series.max() < 1 << 16 else series
        samples = window.take(np.argsort(keys, kind="stable"))
        is_first = np.append(True, (np.diff(samples["ts"]) != 0) | (np.diff(samples["series"]) != 0))
        values = samples["value"]
        if is_first.all():
            self._previous(samples, values)
            return Sifted(samples, values, values, 0, samples[:0], samples[:0], is_first[:0])
        is_last = np.roll(is_first, -1)
        stays = is_last if self._keep_last else is_first
        kept, others, places = samples[stays], samples[~stays], np.cumsum(is_first)[~stays] - 1
        differs = ~same(others["value"], kept["value"][places])
        conflicts, places = others[differs], places[differs]
        is_old_state = self._previous(kept, values[is_last])[places] == values[is_first][places]
        repeated = int((~differs).sum())
        return Sifted(
            kept, values[is_first], values[is_last], repeated, conflicts, kept[places], is_old_state
        )
