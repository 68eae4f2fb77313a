"""A plant's conditions, judged against its own healthy baseline."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from brsl_engine.monitoring import snapshot
from brsl_engine.monitoring.baseline import Baseline
from brsl_engine.monitoring.baseline_rows import BaselineRows
from brsl_engine.monitoring.constants import FEWEST_ROWS, LONGEST_BASELINE
from brsl_engine.monitoring.detector import CLEARED, DEVIATION, RAISED, STUCK, UPDATED, Condition, Detector
from brsl_engine.monitoring.sensor_habits import learn_habits
from brsl_engine.monitoring.sensors import (
    SUSPECT,
    Sensors,
    check_rows,
    check_sensors,
    is_ordinary,
    new_sensors,
)
from brsl_engine.monitoring.waiting_rows import Arrival
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.numerics.few_rows import filled, has_code
from brsl_engine.numerics.pinning import pin
from brsl_engine.soft_sensing.absences.partial_fit import dictionary_from
from brsl_engine.soft_sensing.late_results import LateResult
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.terms.dictionary import Dictionary, as_rows


class Watched(NamedTuple):
    """What a monitor made of a block of rows."""

    conditions: list[Condition]
    departure: NDArray[np.float64]
    """For each row, the furthest chart as a multiple of its limit; NaN where nothing was judged."""
    suspect: NDArray[np.bool_]
    """[rows, channels]: values that seem stuck, and should not be learned."""
    baseline_rows: NDArray[np.int64]
    """For each row, how many rows of the baseline are in."""


class Monitor:
    """Takes its first `baseline` rows as the healthy plant, and raises conditions on those after.

    Any split of the rows into blocks, and any save and restore, gives the same conditions.

    Args:
        dictionary: names the channels, and the terms by which a deviation is explained.
        delays: as for `Model`, for outputs that come as `LateResult`s.
        holds: for an input whose last value is repeated between samples, for how many rows.
        detectors: your own. They see the running rows, with suspect values blanked, and are not stored.
        fit_within: for this many steps after the baseline, `run` may put off fitting it, which takes as long
            as thousands of rows. Call `catch_up` when there is time. Those rows get no `departure`.

    >>> random = np.random.default_rng(0)
    >>> fuel = random.normal(10, 1, 1500)
    >>> pressure = 2 * fuel + random.normal(0, 0.02, 1500) - 0.5 * (np.arange(1500) >= 1400)
    >>> monitor = Monitor(Dictionary(["fuel"], ["pressure"]), baseline=1000)
    >>> (fault,) = monitor.update(np.arange(1500), np.column_stack([fuel, pressure]))
    >>> fault.kind, fault.channel, fault.onset, round(fault.amount, 1)
    ('deviation', 'pressure', 1400, -0.5)
    """

    def __init__(
        self,
        dictionary: Dictionary,
        baseline: int,
        *,
        delays: Mapping[str, int] | None = None,
        holds: Mapping[str, int] | None = None,
        detectors: Sequence[Detector] = (),
        fit_within: int = 0,
    ) -> None:
        self.dictionary, self.detectors = dictionary, tuple(detectors)
        self.channels = dictionary.inputs + dictionary.outputs
        self._delays, self._holds = dict(delays or {}), dict(holds or {})
        if unknown := (self._delays.keys() - set(dictionary.outputs)) | (
            self._holds.keys() - set(dictionary.inputs)
        ):
            raise ValueError(f"{sorted(unknown)} do not fit; give delays for outputs, and holds for inputs")
        self.baseline = checked_baseline(baseline)
        self._baseline = Baseline(dictionary, self.baseline, self._delays)
        self.fit_within, self._sensors = fit_within, new_sensors(len(self.channels))
        self._standing: dict[tuple[str, str], Condition] = {}
        self._ended: list[Condition] = []  # between rows, so their clears wait for the next
        self._last_step: int | None = None

    @property
    def _arguments(self) -> tuple[object, ...]:
        """Equal for monitors that were set up alike."""
        return self.dictionary, self.baseline, self._delays, self._holds

    @property
    def has_baseline(self) -> bool:
        return self._baseline.is_complete

    @property
    def behind(self) -> bool:
        """Whether the baseline is complete, and its fit has been put off."""
        return bool(self._baseline.held or self._baseline.unfitted_rows)

    @property
    def standing(self) -> tuple[Condition, ...]:
        """The latest news of each condition that has been raised and not yet cleared."""
        return (*self._standing.values(), *self._ended)

    def update(self, steps: ArrayLike, values: ArrayLike) -> list[Condition]:
        """The news of these rows: `run`, as a `Detector`."""
        return self.run(steps, values).conditions

    def run(
        self,
        steps: ArrayLike,
        values: ArrayLike,
        running: ArrayLike | None = None,
        results: Sequence[LateResult] = (),
    ) -> Watched:
        """Take the next rows.

        Args:
            steps: each row's place on the time grid, increasing.
            values: [rows, inputs then outputs], with NaN for gaps.
            running: False for a row at which the plant is off. It is neither learned nor judged.
            results: delayed outputs' values for earlier rows, as for `Model.run`.
        """
        table = as_rows(values, self.channels, "values")
        places, on = self._checked(steps, running, len(table))
        inputs, arrivals = len(self.dictionary.inputs), []
        if results or self._delays:
            table = table.copy()
        for row, step, output, value in results:
            table[row, inputs + output] = value
            arrivals.append(Arrival(places.item(row), step, inputs + output, value))
        news = []
        if len(table):
            news = [each._replace(stamp=places.item(0), state=CLEARED) for each in self._ended]
            self._ended, self._last_step = [], places.item(-1)
        if on is None:
            watched = self._run(places, table, arrivals)
        else:
            progress = np.minimum(self._baseline.seen + on.cumsum(), self.baseline)
            part = self._run(places[on], table[on], arrivals)
            watched = Watched(
                part.conditions, filled(len(on), np.nan), np.zeros(table.shape, np.bool_), progress
            )
            watched.departure[on], watched.suspect[on] = part.departure, part.suspect
        watched.conditions[:0] = news
        return watched

    def _can_begin_row(self, row: OneRow) -> bool:
        if row.step > self._baseline.fit_by and self._baseline.unfitted_rows:
            return False  # its fit can wait no longer
        return not (self._ended or self._delays or self.detectors) and is_ordinary(
            self._pinned_sensors, row.values
        )

    def _begin_row(self, row: OneRow) -> None:
        self._last_step = row.step
        check_rows(self._pinned_sensors, row.steps, row.values, row.worth, 0)
        self._baseline.begin_row(row)

    def _finish_row(self, step: int) -> list[Condition]:
        baseline = self._baseline
        if (rows := baseline.unfitted_rows) and not baseline.held:
            self._complete(rows, step)
            if not self.fit_within:
                baseline.fit()
        return self._news_in(baseline.finish_row(step))

    def catch_up(self) -> list[Condition]:
        """If it is `behind`, fit the baseline. Returns the news of the rows since, with their own stamps."""
        return self._news_in(self._baseline.judge_held())

    def accept(self) -> None:
        """The plant is healthy as it is: clear its deviations at the next row, and learn a new baseline."""
        for lane in self._baseline.lanes:
            for condition in lane.deviations.standing.values():
                if ended := self._standing.pop((condition.kind, condition.channel), None):
                    self._ended.append(ended)
        self._baseline.start_anew()

    def forget_history(self, announce: bool = True) -> None:
        """Keep the baseline and end every condition, as to watch an earlier time or another unit.

        With `announce`, their clears come at the next row.
        """
        self._ended, self._standing, self._last_step = list(self.standing) if announce else [], {}, None
        self._sensors.standing[:] = self._sensors.announced[:] = self._sensors.run[:] = 0
        self._sensors.last[:] = np.nan
        self._baseline.forget_history()

    def to_bytes(self) -> bytes:
        """Everything needed to go on, in a versioned form."""
        header = {
            "dictionary": self.dictionary._definition,
            "baseline": self.baseline,
            "delays": self._delays,
            "holds": self._holds,
            "last_step": self._last_step,
            "fit_within": self.fit_within,
            "standing": snapshot.as_data(self._standing.values()),
            "ended": snapshot.as_data(self._ended),
        }
        return snapshot.write(header, self._sensors, self._baseline)

    @classmethod
    def from_bytes(cls, data: bytes, detectors: Sequence[Detector] = ()) -> Self:
        header, arrays = snapshot.MONITOR.read(data)
        dictionary = dictionary_from(orjson.dumps(header["dictionary"]).decode())
        monitor = cls(
            dictionary,
            header["baseline"],
            delays=header["delays"],
            holds=header["holds"],
            detectors=detectors,
            fit_within=header["fit_within"],
        )
        snapshot.restore(header, arrays, monitor._sensors, monitor._baseline)
        monitor._standing = {
            (each.kind, each.channel): each for each in snapshot.from_data(header["standing"])
        }
        monitor._ended, monitor._last_step = snapshot.from_data(header["ended"]), header["last_step"]
        return monitor

    @cached_property
    def _pinned_sensors(self) -> Sensors:
        return pin(self._sensors)

    def _checked(self, steps: ArrayLike, running: ArrayLike | None, count: int) -> tuple[Ints, Flags | None]:
        """The flags are None if every row is running."""
        places, on = np.asarray(steps), None if running is None else np.asarray(running, np.bool_)
        whole = places.dtype.kind in "iu" or not count
        if places.shape != (count,) or (on is not None and on.shape != (count,)) or not whole:
            raise ValueError(
                f"give a whole step, and True or False for running, for each of the {count} rows"
            )
        if (count > 1 and (places[1:] <= places[:-1]).any()) or (
            count and self._last_step is not None and places.item(0) <= self._last_step
        ):
            raise ValueError(
                "the steps must increase, from one call to the next too; or call forget_history() first"
            )
        return places.astype(np.int64), on if on is not None and has_code(on, False) else None

    def _run(self, steps: Ints, values: Floats, arrivals: list[Arrival]) -> Watched:
        """Of running rows."""
        count, rows, found = len(steps), self._baseline.rows, list[Condition]()
        departure, suspect = filled(count, np.nan), np.zeros(values.shape, np.bool_)
        progress, first = filled(count, self.baseline, np.int64), 0
        shown = values.copy() if self.detectors else values
        if rows and rows.missing:
            first = min(rows.missing, count)
            progress[:first] = np.arange(rows.seen + 1, rows.seen + first + 1)
            found += self._learn(rows, steps[:first], values[:first], arrivals, suspect[:first])
            if first < count:
                found += self._judge(
                    steps[first:], values[first:], arrivals, suspect[first:], departure[first:]
                )
            elif not self.fit_within:
                self._baseline.fit()
        elif count:
            found += self._judge(steps, values, arrivals, suspect, departure)
        for detector in self.detectors if count else ():
            found += detector.update(steps, np.where(suspect, np.nan, shown))
        return Watched(self._news_in(found), departure, suspect, progress)

    def _learn(
        self, baseline: BaselineRows, steps: Ints, values: Floats, arrivals: list[Arrival], suspect: Flags
    ) -> list[Condition]:
        """After `accept`, the sensors are still checked, by the old baseline."""
        worth, news = check_sensors(self._sensors, self._pinned_sensors, self.channels, steps, values)
        if has_code(worth, SUSPECT):
            suspect[:] = worth == SUSPECT
        baseline.add(steps, self._prompt(values))
        for known, step, channel, value in arrivals:
            if baseline.missing or known <= steps[-1]:
                baseline.put(step, channel, value)
        if not baseline.missing:
            self._complete(baseline, steps.item(-1))
        return news

    def _complete(self, baseline: BaselineRows, step: int) -> None:
        learn_habits(self._sensors, baseline.values, [self._holds.get(name, 0) for name in self.channels])
        self._baseline.fit_by = step + self.fit_within

    def _judge(
        self, steps: Ints, values: Floats, arrivals: list[Arrival], suspect: Flags, departure: Floats
    ) -> list[Condition]:
        worth, sensed = check_sensors(self._sensors, self._pinned_sensors, self.channels, steps, values)
        values = self._prompt(
            np.where(worth == SUSPECT, np.nan, values) if has_code(worth, SUSPECT) else values
        )
        if arrivals:
            # A result that comes while the plant is off, or from a stuck analyser, is no evidence.
            at = steps.searchsorted([each.known for each in arrivals]).clip(max=len(steps) - 1)
            arrivals = [
                each
                for each, row in zip(arrivals, at, strict=True)
                if steps[row] == each.known and worth[row, each.channel] != SUSPECT
            ]
        if not (sensed or self.detectors) and self._baseline.can_hold(steps, worth):
            self._baseline.held.add(steps, values, worth, arrivals)
            news = []
        else:
            news = self._baseline.judge(steps, values, worth, arrivals, sensed, departure) + sensed
        if has_code(worth, SUSPECT):
            suspect[:] = worth == SUSPECT
        return news

    def _news_in(self, found: list[Condition]) -> list[Condition]:
        return found and list(filter(self._is_news, sorted(found, key=lambda condition: condition.stamp)))

    def _prompt(self, values: Floats) -> Floats:
        """Without the late results, which stand in the rows at which they came."""
        for name, delay in self._delays.items():
            if delay:
                values[:, self.channels.index(name)] = np.nan
        return values

    def _is_news(self, condition: Condition) -> bool:
        """Two detectors may see one fault, and it is still raised once and cleared once."""
        key = condition.kind, condition.channel
        if (key in self._standing) == (condition.state == RAISED):
            return False
        if (
            key[0] == STUCK
            and condition.state == RAISED
            and (DEVIATION, key[1]) in self._standing
            and self._sensors.rests[self.channels.index(key[1])]
        ):
            return False  # a bias moves the level at which a channel rests, which is no second fault
        if condition.state in (RAISED, UPDATED):
            self._standing[key] = condition
        else:
            del self._standing[key]
        return True


def checked_baseline(rows: object) -> int:
    if (
        isinstance(rows, bool)
        or not isinstance(rows, Integral)
        or not FEWEST_ROWS <= int(rows) <= LONGEST_BASELINE
    ):
        raise ValueError(
            f"baseline is {rows!r}; give from {FEWEST_ROWS} to {LONGEST_BASELINE:,} rows, such as 2000"
        )
    return int(rows)
