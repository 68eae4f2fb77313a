"""Which values a channel can really take: codes that stand for "no value", hard limits, and angles."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.init.profiles import Profile
from app.init.sampling import Slices, blanked
from producers.historian.sheet import Flags, Floats, Ints
from topics.samples import SampleBlock

INTEGER_LIMITS = {2**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)}
CLIFF, LEAST_GARBLED, ABSURD = 1000, 1e7, 1e12
# How many spans of the real values away a well-known code lies, and any other.
APART, FAR = 0.25, 100
MOST_FAR_VALUES = 3
ROOM = 10
SHARE_AT_LIMIT, VISITS_TO_LIMIT = 0.005, 3
TURNS = (360.0, 2 * math.pi)


class Range(NamedTuple):
    lowest: float
    highest: float
    reason: str


def looks_like_code(value: float) -> bool:
    """-99, 999, -999.25 and 32767 do; 99.9 could be a percentage."""
    has_nines = re.fullmatch(r"-99+(\.9+|\.25)?|999+(\.9+)?|-?9\.9+e\+\d+", f"{value:.10g}")
    return bool(has_nines) or abs(value) in INTEGER_LIMITS


def is_code(values: Floats) -> Flags:
    """Of a channel's distinct values, in order, those that are no measurements."""
    codes = np.abs(values) > largest_sane(values)
    real = values[~codes]
    ends = np.append(real[:MOST_FAR_VALUES], real[-MOST_FAR_VALUES:])
    known = [value for value in ends if looks_like_code(value)]
    if len(rest := np.setdiff1d(real, known)) >= 2:
        reach = APART * (rest[-1] - rest[0])
        # Any negative code stands apart from readings that keep above zero.
        below = min(rest[0] - reach, 0) if rest[0] < -10 else min(rest[0], 0)
        codes |= (values < below) | (values > max(rest[-1] + reach, 0))
    if len(rest := np.setdiff1d(values[~codes], ends)) >= 20:
        # A stop reads zero, so the span of the real values is counted from there.
        low, high = min(rest[0], 0), max(rest[-1], 0)
        codes |= (values < low - FAR * (high - low)) | (values > high + FAR * (high - low))
    return codes


def largest_sane(values: Floats) -> float:
    """Garbled numbers begin above a cliff in size, and reach what no plant measures."""
    sizes = np.sort(np.abs(values[values != 0]))
    cliffs = np.flatnonzero((sizes[1:] >= LEAST_GARBLED) & (sizes[1:] / CLIFF > sizes[:-1]))
    return float(sizes[cliffs[0]]) if len(cliffs) and sizes[-1] >= ABSURD else math.inf


def range_without_codes(profile: Profile) -> Range | None:
    values = np.union1d(profile.values.values, profile.extremes)
    with np.errstate(over="ignore"):
        coded = is_code(values)
    if not coded.any():
        return None
    codes, real = values[coded], values[~coded]
    room = ROOM * float(np.abs(real).max())
    below, above = codes[codes < real[0]], codes[codes > real[-1]]
    lowest = round_between(real[0], max(-room, (real[0] + below[-1]) / 2) if len(below) else -room)
    highest = round_between(real[-1], min(room, (real[-1] + above[0]) / 2) if len(above) else room)
    if len(codes) > 2 * MOST_FAR_VALUES:
        named = f"values from {codes[0]:.3g} to {codes[-1]:.3g}"
    else:
        named = ", ".join(f"{code:.10g}" for code in codes)
    return Range(
        lowest, highest, f"shuts out {named}, taken for no value; the rest is {real[0]:.4g} to {real[-1]:.4g}"
    )


def round_between(inner: float, outer: float) -> float:
    """The roundest number near `outer`."""
    near = (float(f"{outer:.{digits}g}") for digits in range(1, 18))
    return next(number for number in near if abs(number - outer) <= abs(outer - inner) / 2)


def within(slices: Slices, ranges: dict[str, Range]) -> Iterator[list[SampleBlock]]:
    def inside(block: SampleBlock) -> SampleBlock:
        lowest, highest, _ = ranges[block.channel]
        return blanked(block, (block.values >= lowest) & (block.values <= highest))

    return ([inside(block) if block.channel in ranges else block for block in blocks] for blocks in slices)


def with_hard_limits(known: Range | None, profile: Profile, column: Floats) -> Range | None:
    """A value that an output returns to again and again, and never passes, is a limit of the plant."""
    column = column[np.isfinite(column)]
    values, counts = np.unique(column, return_counts=True)
    if len(values) < 20:
        return known

    def is_limit(value: float, neighbours: Ints) -> bool:
        there = column == value
        visits = np.count_nonzero(there[1:] & ~there[:-1])
        # With coarse rounding, every value is returned to.
        return int(visits) >= VISITS_TO_LIMIT and int(there.sum()) >= max(
            10, SHARE_AT_LIMIT * len(column), 3 * int(neighbours.max())
        )

    (lowest, highest, reason), (least, most) = known or (-math.inf, math.inf, ""), profile.extremes[[0, -1]]
    limits = []
    if is_limit(least, counts[1:4]):
        limits.append(lowest := float(least))
    if is_limit(most, counts[-4:-1]):
        limits.append(highest := float(most))
    if not limits:
        return known
    found = (
        f"often at {' and '.join(f'{limit:g}' for limit in limits)}, never beyond; widen it if that can be"
    )
    return Range(lowest, highest, "; ".join(filter(None, [found, reason])))


def full_turn(profile: Profile, column: Floats, follows: Floats, measure: str) -> float | None:
    """360 or 2 pi, if the channel leaves by one end of such a span and comes back by the other."""
    lowest, highest = profile.extremes[[0, -1]]
    for turn in TURNS:
        start = 0 if lowest >= -0.001 * turn else -turn / 2
        if not (
            lowest >= start - 0.001 * turn
            and 0.9 * turn < highest - lowest
            and highest <= start + 1.001 * turn
        ):
            continue
        places = (column - start) / turn
        jumps = np.abs(np.diff(places)) * follows
        wraps, halfway = np.count_nonzero(jumps > 0.8), np.count_nonzero(np.abs(jumps - 0.5) < 0.15)
        # A machine that trips from full load jumps as far, but it then rests at the end of its span.
        rests = (
            np.count_nonzero(places < 0.005) > 2 * np.count_nonzero((places > 0.005) & (places < 0.05)) + 2
        )
        if wraps > max(1, 2 * int(halfway)) and not rests:
            return turn
        if measure.casefold() in ("°", "deg", "degree", "degrees", "rad") and highest - lowest > 0.98 * turn:
            return turn
    return None
