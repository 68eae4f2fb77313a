"""One time column's rows, from what is written to instants that may be used."""

from dataclasses import dataclass

import numpy as np

from producers.historian.counts import quoted
from producers.historian.date_order import DAY_MS, DateOrder
from producers.historian.local_time import SECOND, UNCLEAR, RepeatedHours, to_utc, wall_clock
from producers.historian.read_options import ReadOptions
from producers.historian.reading import Reading, SheetRecord
from producers.historian.sheet import Chunk, Flags, Ints, Sheet
from producers.historian.store import Samples, joined
from producers.historian.times import TimeReader, Times, TimeSource, is_filled
from topics.samples import EARLIEST_MS, MAX_AHEAD_MS

# Why a row gives no sample; 0 if it does.
REASONS = ("no-value", "bad-time", "future", "unclear-time", "outside-range", "other-tag", "bad-key")
BAD_TIME, FUTURE, UNCLEAR_TIME, OUTSIDE, OTHER_TAG, BAD_KEY = range(1, len(REASONS))


@dataclass
class Instants:
    ms: Ints
    skip: Ints  # an index among REASONS
    repeats_after: Ints  # above 0 in the hour that comes twice, whose samples wait for the rest of the sheet


def is_outside(ms: Ints, options: ReadOptions) -> Flags:
    start = np.iinfo(np.int64).min if options.start_ms is None else options.start_ms
    end = np.iinfo(np.int64).max if options.end_ms is None else options.end_ms
    return (ms < start) | (ms >= end)


class Timeline:
    def __init__(
        self, source: TimeSource, names: list[str], sheet: Sheet, record: SheetRecord, reading: Reading
    ) -> None:
        options = reading.options
        order = reading.evidence.question(
            lambda: DateOrder(options.date_order, reading.clock_ms // DAY_MS),
            sheet.name,
            names,
            source.column,
        )
        self.reader = TimeReader(source, sheet, order, options.timezone)
        self._zone = source.zone or options.timezone
        self._sheet, self._record, self._reading = sheet, record, reading
        self._hours = RepeatedHours()
        self._waiting: list[tuple[Samples, Ints]] = []

    def instants(self, chunk: Chunk, times: Times, live: Flags, wanted: Flags, keys: Ints) -> Instants:
        """Rows of one tag and unit share a key. Live rows that are not wanted still show the order."""
        ms, repeats_after = times.ms.copy(), np.zeros(len(times.ms), np.int64)
        local = np.flatnonzero(times.is_local & live)
        if self._zone is None:
            self._record.assumed_utc |= bool(len(local))
        else:
            ms[local], repeats_after[local] = to_utc(times.ms[local], self._zone)
            self._hours.watch(times.ms[local], chunk.lines[local], keys[local], repeats_after[local] > 0)
        options = self._reading.options
        outside = is_outside(ms, options) & is_outside(ms + repeats_after, options)
        is_future = ms > self._reading.clock_ms + MAX_AHEAD_MS
        tests = [~times.valid, outside, ms < EARLIEST_MS, is_future, repeats_after < 0]
        skip = np.select(tests, [BAD_TIME, OUTSIDE, BAD_TIME, FUTURE, UNCLEAR_TIME], 0)
        reported = wanted & (skip != 0) & (skip != OUTSIDE)
        for row in np.flatnonzero(reported & is_filled(times) if reported.any() else reported).tolist():
            self._report(chunk, row, times, int(skip[row]))
        return Instants(ms, skip, repeats_after)

    def _report(self, chunk: Chunk, row: int, times: Times, skip: int) -> None:
        written = quoted(times.text[row].as_py())
        if skip == UNCLEAR_TIME:
            cause = f"the time {written} does not exist in {self._zone}, where the clocks went forward"
            self._unclear(chunk.lines[row], cause, chunk.text(row))
            return
        detail = f"{written} is not a time like the others in its column"
        if skip == FUTURE:
            detail = f"the time {written} is more than an hour past the clock; check --timezone"
        elif times.valid[row]:
            detail = f"the time {written} is before 1973; check the clock that stamped it"
        self._reading.reject(self._sheet.name, chunk.lines[row], REASONS[skip], detail, chunk.text(row))

    def _unclear(self, line: int, cause: str, text: str) -> None:
        reading = self._reading
        reading.reject(self._sheet.name, line, "unclear-time", cause, text)
        if not reading.options.skip_unclear_times and not reading.problem:
            reading.problem = (
                f"{self._sheet.place(line)}: {cause}. If the file's clock is never changed, give its offset, "
                "as in --timezone UTC+1. Otherwise add --skip-unclear-times to leave such lines out."
            )

    def store(self, samples: Samples, repeats_after: Ints) -> None:
        if (waits := repeats_after > 0).any():
            self._waiting.append((samples[waits], repeats_after[waits]))
            samples = samples[~waits]
        self._reading.store.add(samples)

    def finish(self) -> None:
        """Place the samples of the repeated hours."""
        self.reader.check_not_half_converted()
        if not self._waiting or self._zone is None:
            return
        samples = joined([samples for samples, _ in self._waiting])
        passes = self._hours.passes(samples["line"])
        unclear = samples[passes == UNCLEAR]
        for line, ts in sorted(set(zip(unclear["line"].tolist(), unclear["ts"].tolist(), strict=True))):
            shown = f"{self._zone.fromutc(wall_clock(ts).replace(tzinfo=self._zone)):%Y-%m-%d %H:%M:%S}"
            cause = f"the time {shown} comes twice in {self._zone}, and the lines' order does not say which"
            self._unclear(line, cause, shown)
        samples["ts"] += (passes == SECOND) * np.concatenate([wait for _, wait in self._waiting])
        outside = (passes != UNCLEAR) & is_outside(samples["ts"], self._reading.options)
        self._reading.counts.samples_skipped.update(
            {"unclear-time": len(unclear), "outside-range": int(outside.sum())}
        )
        self._reading.store.add(samples[(passes != UNCLEAR) & ~outside])
