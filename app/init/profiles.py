"""What each tag is like, from one pass over its samples in bounded memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from producers.historian.sheet import Floats, Ints
from topics.samples import SampleBlock

DRAW_SIZE = 2000
KEPT_EXTREMES = 8
RISES_PER_RESET = 100  # a totaliser falls only when it is reset, or rolls over


class Draw:
    """An even random draw from a stream of numbers, the same in every run."""

    def __init__(self) -> None:
        self.values: Floats = np.empty(0)
        self._share = 1.0
        self._random = np.random.default_rng(0)

    def add(self, values: Floats | Ints) -> None:
        if self._share < 1:
            values = values[self._random.random(len(values)) < self._share]
        self.values = np.concatenate([self.values, values])
        while len(self.values) > 2 * DRAW_SIZE:
            self.values = self.values[self._random.random(len(self.values)) < 0.5]
            self._share /= 2


class Profile:
    def __init__(self) -> None:
        self.samples = 0
        self.numbers: Counter[str] = Counter()  # by unit
        self.values, self.gaps, self.times = Draw(), Draw(), Draw()
        self.extremes: Floats = np.empty(0)  # the lowest and highest distinct values, in order
        self.longest_gaps: Ints = np.zeros(1, np.int64)  # in order
        self.first_ts = self.last_ts = 0
        self.smallest_step, self.largest_step = np.inf, -np.inf  # from one value to the next
        self.rises = self.falls = 0
        self._last_time: dict[str, int] = {}
        self._last_value: dict[str, float] = {}

    def add(self, block: SampleBlock) -> None:
        unit, ts, values = block.unit, block.ts, block.values[np.isfinite(block.values)]
        self.samples += len(ts)
        self.first_ts, self.last_ts = min(self.first_ts or ts[0], ts[0]), max(self.last_ts, ts[-1])
        gaps = np.diff(ts, prepend=self._last_time[unit]) if unit in self._last_time else np.diff(ts)
        self._last_time[unit] = ts[-1]
        self.gaps.add(gaps)
        self.times.add(ts)
        self.longest_gaps = np.sort(np.append(self.longest_gaps, gaps))[-KEPT_EXTREMES:]
        if len(values):
            self.numbers[unit] += len(values)
            self.values.add(values)
            self.extremes = np.delete(np.union1d(self.extremes, values), slice(KEPT_EXTREMES, -KEPT_EXTREMES))
            with np.errstate(over="ignore"):
                steps = np.diff(values, prepend=self._last_value.get(unit, []))
            self._last_value[unit] = values[-1]
            self.smallest_step = steps.min(initial=self.smallest_step)
            self.largest_step = steps.max(initial=self.largest_step)
            self.rises += int(np.count_nonzero(steps > 0))
            self.falls += int(np.count_nonzero(steps < 0))

    @property
    def longest_gap(self) -> int:
        return int(self.longest_gaps[-1])

    @property
    def is_constant(self) -> bool:
        return self.smallest_step >= 0 >= self.largest_step

    @property
    def is_counter(self) -> bool:
        same = self.largest_step - self.smallest_step <= 1e-9 * abs(self.largest_step)
        return bool(same) and self.numbers.total() > 10

    @property
    def is_totaliser(self) -> bool:
        return self.rises >= RISES_PER_RESET * max(self.falls, 1)

    @cached_property
    def scaling(self) -> tuple[float, float]:
        """A typical value and a typical spread, both round, and neither moved by spikes."""
        values = np.clip(self.values.values, -1e150, 1e150)
        low, middle, high = np.quantile(values, [0.01, 0.5, 0.99], method="nearest")
        spread = np.clip(values, low, high).std() if low < high else np.ptp(values) or abs(middle) or 1.0
        scale = float(f"{max(spread, 1e-150):.1e}")
        return round(float(middle), 1 - int(np.floor(np.log10(scale)))) + 0.0, scale


def profile_tags(slices: Iterable[list[SampleBlock]]) -> dict[str, Profile]:
    profiles: dict[str, Profile] = defaultdict(Profile)
    for blocks in slices:
        for block in blocks:
            profiles[block.channel].add(block)
    return profiles
