"""Bounded parts of a long history, laid out as rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from app.init.profiles import Profile
from producers.historian.sheet import Flags, Floats, Ints
from topics.samples import SampleBlock

Slices = Iterable[list[SampleBlock]]

EXCERPT_SAMPLES = 4000
OVERVIEW_ROWS, STRETCH_ROWS, OVERVIEW_UNITS = 10_000, 50, 8


@dataclass
class SampledRows:
    """A column for each tag, and each row's place on the time grid."""

    steps: Ints
    columns: dict[str, Floats]

    @property
    def follows(self) -> Floats:
        """For each row but the first: 1 if it directly follows the row before, or else NaN."""
        return np.where(np.diff(self.steps) == 1, 1.0, np.nan)


def blanked(block: SampleBlock, keep: Flags) -> SampleBlock:
    return replace(block, values=np.where(keep, block.values, np.nan))


def earlier(slices: Slices, ms: int) -> Iterator[list[SampleBlock]]:
    """Moving the stamps back by the tolerance puts each sample in the row that a worker would."""
    return ([replace(block, ts=block.ts - ms) for block in blocks] for blocks in slices)


def first_samples(slices: Slices, unit: str, tags: list[str]) -> dict[str, tuple[Ints, Floats]]:
    """The first good samples of one unit's tags."""
    found = {tag: (np.empty(0, np.int64), np.empty(0)) for tag in tags}
    for blocks in slices:
        for block in (block for block in blocks if block.unit == unit and block.channel in found):
            good, (ts, values) = np.isfinite(block.values), found[block.channel]
            found[block.channel] = (
                np.append(ts, block.ts[good])[:EXCERPT_SAMPLES],
                np.append(values, block.values[good])[:EXCERPT_SAMPLES],
            )
        if all(len(ts) == EXCERPT_SAMPLES for ts, _ in found.values()):
            break
    return found


def aligned(slices: Slices, units: list[str], steps: Ints, period: int, holds: dict[str, int]) -> SampledRows:
    """Each tag's last sample at each of these steps, if it is younger than the tag's hold; unit by unit."""
    rows, places = steps * period, {unit: place for place, unit in enumerate(units)}
    columns = {tag: np.full((len(units), len(rows)), np.nan) for tag in holds}
    for blocks in slices:
        if min(block.ts[0] for block in blocks) > rows[-1]:
            break
        for block in (block for block in blocks if block.unit in places and block.channel in holds):
            hold = holds[block.channel]
            reach = slice(*np.searchsorted(rows, [block.ts[0], block.ts[-1] + hold]))
            last = np.searchsorted(block.ts, rows[reach], "right") - 1
            columns[block.channel][places[block.unit], reach] = np.where(
                rows[reach] - block.ts[last] < hold, block.values[last], np.nan
            )
    return SampledRows(np.tile(steps, len(units)), {tag: column.ravel() for tag, column in columns.items()})


def overview(
    slices: Slices, units: list[str], output: Profile, period: int, holds: dict[str, int]
) -> SampledRows:
    """Stretches of rows from all over the files, for several units; every row, if there are few."""
    units = units[:: -(-len(units) // OVERVIEW_UNITS)]
    rows, first, last = OVERVIEW_ROWS // len(units), output.first_ts // period, output.last_ts // period
    if last - first < rows:
        return aligned(slices, units, np.arange(first, last + 1), period, holds)
    starts = np.quantile(output.times.values, np.linspace(0, 1, rows // STRETCH_ROWS), method="nearest")
    steps = np.unique(starts.astype(np.int64)[:, None] // period + np.arange(STRETCH_ROWS))
    return aligned(slices, units, steps, period, holds)
