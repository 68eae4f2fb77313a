"""The samples of some files, in time order."""

from collections import Counter
from collections.abc import Iterator
from typing import Self

import numpy as np

from producers.historian.catalog import UNIT
from producers.historian.counts import Reject
from producers.historian.local_time import wall_clock
from producers.historian.read_options import DEFAULT_UNIT
from producers.historian.reading import Reading
from producers.historian.repeats import ConflictWatch, sift
from producers.historian.store import FAULTS, Samples
from topics.samples import SampleBlock

SLICE_SAMPLES = 4096  # of one unit and channel


class History:
    """Each unit and channel has at most one sample for a time."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.counts = reading.counts
        self.catalog = reading.catalog
        self.measures = reading.measures  # channel -> its engineering unit, where the files give it
        self.unusable = reading.unusable
        self.first_ts = self.last_ts = 0
        self._samples = np.zeros(len(reading.series), np.int64)
        self._numbers = np.zeros(len(reading.series), np.int64)
        self._count()
        self._outlets = self._find_outlets()
        self.units = sorted({unit for outlets in self._outlets for unit, _ in outlets})
        self.total_samples = sum(int(n) * len(to) for n, to in zip(self._samples, self._outlets, strict=True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reading.close()

    def _count(self) -> None:
        conflicts, counts, size = ConflictWatch(self._reading), self.counts, len(self._samples)
        self._reading.store.finish()
        for window in self._reading.store.windows():
            sifted = sift(window)
            conflicts.watch(window, sifted)
            self.first_ts, self.last_ts = self.first_ts or int(window["ts"][0]), int(window["ts"][-1])
            series, faults = sifted.kept["series"], sifted.kept["fault"]
            self._samples += np.bincount(series, minlength=size)
            self._numbers += np.bincount(series[faults == 0], minlength=size)
            used, *missing = np.bincount(faults, minlength=len(FAULTS)).tolist()
            counts.samples_used += used
            counts.samples_missing.update(dict(zip(FAULTS[1:], missing, strict=True)))
            counts.samples_skipped.update(repeated=sifted.repeated, conflict=len(sifted.conflicts))
        conflicts.check()

    def _find_outlets(self) -> list[list[tuple[str, str]]]:
        """Where tags name their units, a tag that names none, such as the weather, serves them all."""
        series = self._reading.series
        named = sorted({unit for (unit, _), number in series.items() if unit and self._samples[number]})
        default = self._reading.options.unit or DEFAULT_UNIT
        outlets = []
        for (unit, channel), number in series.items():
            is_shared = self.catalog.tags_name_units and UNIT not in self.catalog.tags[channel]
            units = [u for u in named if (u, channel) not in series] if is_shared and named else [default]
            outlets.append([(u, channel) for u in ([unit] if unit else units) if self._samples[number]])
        return outlets

    def numbers(self) -> Counter[tuple[str, str]]:
        """How many values each unit and channel has that are not missing."""
        pairs = zip(self._outlets, self._numbers.tolist(), strict=True)
        return Counter({outlet: count for outlets, count in pairs for outlet in outlets})

    def slices(self) -> Iterator[list[SampleBlock]]:
        """Each slice holds one span of time, for every unit and channel that has samples in it."""
        for window in self._reading.store.windows():
            kept = sift(window).kept
            ts, values = np.ascontiguousarray(kept["ts"]), np.ascontiguousarray(kept["value"])
            starts = np.flatnonzero(np.diff(kept["series"], prepend=-1))
            ends, outlets = (
                np.append(starts[1:], len(kept)),
                [self._outlets[s] for s in kept["series"][starts]],
            )
            while (starts < ends).any():
                full = starts + SLICE_SAMPLES < ends
                stops = ends
                if full.any():
                    limit = ts[starts[full] + SLICE_SAMPLES].min()
                    stops = np.array(
                        [a + ts[a:b].searchsorted(limit) for a, b in zip(starts, ends, strict=True)]
                    )
                yield [
                    SampleBlock(unit, channel, ts[start:stop], values[start:stop])
                    for start, stop, own in zip(starts.tolist(), stops.tolist(), outlets, strict=True)
                    for unit, channel in own
                    if start < stop
                ]
                starts = stops

    def rejects(self) -> Iterator[Reject]:
        yield from self._reading.rejects()
        if self.counts.samples_skipped["conflict"]:
            for window in self._reading.store.windows():
                sifted = sift(window)
                yield from self._conflicts(sifted.conflicts, sifted.winners)

    def _conflicts(self, conflicts: Samples, winners: Samples) -> Iterator[Reject]:
        sheets, channels = self._reading.sheets, [channel for _, channel in self._reading.series]
        for sample, winner in zip(conflicts, winners, strict=True):
            what = f"{channels[sample['series']]} at {wall_clock(sample['ts']).isoformat()}Z"
            where = f"{sheets[winner['sheet']].name}, line {winner['line']}"
            detail = f"{what} is already {winner['value']}, from {where}; the first value stays"
            text = f"{what} = {sample['value']}"
            yield Reject(sheets[sample["sheet"]].name, int(sample["line"]), "conflict", detail, text)
