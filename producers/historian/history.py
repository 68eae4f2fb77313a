"""The samples of some files, in time order."""

from collections import Counter
from collections.abc import Iterator
from typing import Self

import numpy as np

from producers.historian.catalog import UNIT
from producers.historian.conflicts import ConflictWatch
from producers.historian.counts import Reject
from producers.historian.local_time import wall_clock
from producers.historian.read_options import DEFAULT_UNIT
from producers.historian.reading import Reading
from producers.historian.repeats import Sifted, Sifter
from producers.historian.sheet import Flags
from producers.historian.store import FAULTS, Samples
from topics.samples import SampleBlock

SLICE_SAMPLES = 4096  # of one unit and channel


class History:
    """Each unit and channel has at most one sample for a time."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.conflicts = ConflictWatch(reading)
        self.counts = reading.counts
        self.catalog = reading.catalog
        self.measures = reading.measures  # channel -> its engineering unit, where the files give it
        self.descriptions = reading.descriptions
        self.unusable = reading.unusable
        self.first_ts = self.last_ts = 0
        self._samples = np.zeros(len(reading.series), np.int64)
        self._numbers = np.zeros(len(reading.series), np.int64)
        self._last_ts = np.zeros(len(reading.series), np.int64)
        self._count()
        self._outlets = self._find_outlets()
        self.units = sorted({unit for outlets in self._outlets for unit, _ in outlets})
        self.total_samples = sum(int(n) * len(to) for n, to in zip(self._samples, self._outlets, strict=True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reading.close()

    def _sifted(self) -> Iterator[tuple[Samples, Sifted]]:
        sifter = Sifter(len(self.reading.series), self.reading.options.keep_last)
        for window in map(self.reading.states.apply, self.reading.store.windows()):
            yield window, sifter.sift(window)

    def _is_overruled(self, sifted: Sifted) -> Flags:
        """Which conflicts lose a value. One that restates the state before a change loses none."""
        return ~(sifted.is_old_state & self.reading.options.keep_last)

    def _count(self) -> None:
        reading, counts, size = self.reading, self.counts, len(self._samples)
        reading.store.finish()
        channels, is_survey = [channel for _, channel in reading.series], reading.catalog.is_survey
        refused = reading.states.settle(reading.store.windows(), channels, is_survey)
        reading.status_texts.update(() if is_survey else refused)
        for window, sifted in self._sifted():
            self.conflicts.watch(window, sifted)
            self.first_ts, self.last_ts = self.first_ts or int(window["ts"][0]), int(window["ts"][-1])
            series, faults = sifted.kept["series"], sifted.kept["fault"]
            self._samples += np.bincount(series, minlength=size)
            self._numbers += np.bincount(series[faults == 0], minlength=size)
            self._last_ts[series] = sifted.kept["ts"]
            used, *missing = np.bincount(faults, minlength=len(FAULTS)).tolist()
            counts.samples_used += used
            counts.samples_missing.update(dict(zip(FAULTS[1:], missing, strict=True)))
            overruled = int(self._is_overruled(sifted).sum())
            counts.samples_skipped.update(
                {
                    "repeated": sifted.repeated,
                    "conflict": overruled,
                    "old-state": len(sifted.conflicts) - overruled,
                }
            )

    def _find_outlets(self) -> list[list[tuple[str, str]]]:
        """Where tags name their units, a tag that names none, such as the weather, serves them all."""
        series = self.reading.series
        named = sorted({unit for (unit, _), number in series.items() if unit and self._samples[number]})
        default = self.reading.options.unit or DEFAULT_UNIT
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

    def last_times(self) -> dict[tuple[str, str], int]:
        """The time of the last sample of each unit and channel that has any."""
        pairs = zip(self._outlets, self._last_ts.tolist(), strict=True)
        return {outlet: ts for outlets, ts in pairs for outlet in outlets}

    def slices(self) -> Iterator[list[SampleBlock]]:
        """Each slice holds one span of time, for every unit and channel that has samples in it."""
        for _, sifted in self._sifted():
            kept = sifted.kept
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
        yield from self.reading.rejects()
        if self.counts.samples_skipped["conflict"]:
            for _, sifted in self._sifted():
                lost = self._is_overruled(sifted)
                yield from self._rejects_of(sifted.conflicts[lost], sifted.winners[lost])

    def _rejects_of(self, conflicts: Samples, winners: Samples) -> Iterator[Reject]:
        sheets, channels = self.reading.sheets, [channel for _, channel in self.reading.series]
        for sample, winner in zip(conflicts, winners, strict=True):
            what = f"{channels[sample['series']]} at {wall_clock(sample['ts']).isoformat()}Z"
            where = f"{sheets[winner['sheet']].name}, line {winner['line']}"
            detail = f"{what} is already {winner['value']}, from {where}; the first value stays"
            if self.reading.options.keep_last:
                detail = f"{what} is later given as {winner['value']}, in {where}; the last value stays"
            text = f"{what} = {sample['value']}"
            yield Reject(sheets[sample["sheet"]].name, int(sample["line"]), "conflict", detail, text)
