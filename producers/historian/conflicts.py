"""Many different values for one tag and time show a misunderstood file. This says how."""

import shlex

import numpy as np

from producers.historian.counts import listed, quoted
from producers.historian.date_order import DAY_MS
from producers.historian.local_time import repeats_somewhere, wall_clock
from producers.historian.reading import Reading
from producers.historian.repeats import Previous, Sifted
from producers.historian.sheet import Flags, Floats, Ints
from producers.historian.store import Samples
from topics.errors import UserError

HALF_AN_HOUR_MS = 1_800_000
FEW_CONFLICTS = 10
KEEP_EITHER = "add --keep-first or --keep-last to use one value for each time"


def are_many(conflicts: Ints, samples: Ints) -> Flags:
    return (conflicts >= FEW_CONFLICTS) & (3 * conflicts > samples)


class ChangeLogs:
    """A change log gives the old state and then the new under one time, so it never moves between times."""

    def __init__(self, series_count: int) -> None:
        self._within, self._between, self._between_if_reversed, self._line_order = np.zeros((4, series_count))
        self._last, self._first, self._line = (Previous(series_count) for _ in range(3))

    def watch(self, sifted: Sifted) -> None:
        kept, firsts, lasts = sifted.kept, sifted.firsts, sifted.lasts
        series = kept["series"].astype(np.intp)

        def tally(one: Floats, other: Floats) -> Ints:
            return np.bincount(series[(one < other) | (one > other)], minlength=len(self._within))

        self._within += tally(firsts, lasts)
        self._between += tally(self._last(kept, lasts), firsts)
        self._between_if_reversed += tally(self._first(kept, firsts), lasts)
        lines = kept["line"].astype(np.float64)
        is_upward = lines < self._line(kept, lines)
        self._line_order += np.bincount(series, 1 - 2.0 * is_upward, len(self._within))

    def found(self) -> Ints:
        """A tag with two states reads as well backwards, so there the order of its times decides."""
        lead = self._between_if_reversed - self._between
        is_forward = (lead > 0) | ((lead == 0) & (self._line_order > 0))
        return np.flatnonzero((self._within >= 2) & (self._within > 4 * self._between) & is_forward)


class ConflictWatch:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._channels = [channel for _, channel in reading.series]
        sheets, series = len(reading.sheets), len(reading.series)
        self._file_of = np.unique([sheet.path for sheet in reading.sheets], return_inverse=True)[1]
        self._samples = {"sheet": np.zeros(sheets, np.int64), "series": np.zeros(series, np.int64)}
        self._conflicts = {key: counts.copy() for key, counts in self._samples.items()}
        # By sheet or series: a sample's sheet and line, and those of the earlier one that it contradicts.
        self._examples: dict[tuple[str, int], list[int]] = {}
        self._days: dict[tuple[int, int], tuple[int, int, int]] = {}  # (sheet, day) -> first, last, line
        self._ignored = [number for (_, tag), number in reading.series.items() if tag in reading.unusable]
        self._across_files = 0
        self.change_logs = ChangeLogs(series)

    def watch(self, window: Samples, sifted: Sifted) -> None:
        self.change_logs.watch(sifted)
        later, earlier = sifted.conflicts, sifted.winners
        if self._reading.options.keep_last:
            later, earlier = earlier, later
        in_one_file = self._file_of[later["sheet"]] == self._file_of[earlier["sheet"]]
        matters = ~np.isin(later["series"], self._ignored)
        counted = in_one_file & matters
        self._across_files += int((matters & ~in_one_file).sum())
        for key, samples in self._samples.items():
            samples += np.bincount(window[key], minlength=len(samples))
            self._conflicts[key] += np.bincount(later[key][counted], minlength=len(samples))
            self._note_examples(key, later[counted], earlier[counted])
        self._note_examples("series", later, earlier)
        passes = later[counted & ~sifted.is_old_state]
        for sheet in np.unique(passes["sheet"]).tolist():
            if self._reading.sheets[sheet].assumed_utc:
                own = passes[passes["sheet"] == sheet]
                self._watch_days(sheet, own.take(np.argsort(own["ts"], kind="stable")))

    def _note_examples(self, key: str, later: Samples, earlier: Samples) -> None:
        order = np.argsort(later["line"], kind="stable")
        owners, firsts = np.unique(later[key][order], return_index=True)
        places = np.column_stack(
            [each[part][order[firsts]] for each in (later, earlier) for part in ("sheet", "line")]
        )
        for owner, place in zip(owners.tolist(), places.tolist(), strict=True):
            self._examples.setdefault((key, owner), place)

    def _watch_days(self, sheet: int, conflicts: Samples) -> None:
        days, starts = np.unique(conflicts["ts"] // DAY_MS, return_index=True)
        for day, own in zip(days.tolist(), np.split(conflicts, starts[1:]), strict=True):
            first, _, line = self._days.get((sheet, day), (own["ts"][0], 0, own["line"][0]))
            self._days[sheet, day] = first, own["ts"][-1], line

    def check(self, unit_column: str | None) -> None:
        """`unit_column` is one that would tell the conflicting samples apart, if any is known to."""
        options = self._reading.options
        self._check_clock_change()
        if options.keep_last:
            return
        if len(logs := self.change_logs.found()):
            finding = (
                f"{self._example('series', int(logs[0]))}. Each change of "
                f"{listed(self._channels[log] for log in logs)} is logged so: the old state, and then the new"
            )
            if not options.keep_first:
                raise UserError(f"{finding}. Add --keep-last to use the new state.")
            self._reading.counts.note(f"warning: {finding}. --keep-last would use the new state")
        if options.keep_first:
            return
        if unit_column:
            example = self._example(*next(iter(self._examples)))
            raise UserError(
                f"{example}, and the column {quoted(unit_column)} tells such lines apart. If it names units "
                f"of the plant, add --unit-column {shlex.quote(unit_column)}; otherwise {KEEP_EITHER}."
            )
        if (many := are_many(self._conflicts["sheet"], self._samples["sheet"])).any():
            raise self._refusal("sheet", int(np.argmax(many)))
        if self._reading.catalog.is_survey:
            self._check_each_tag()
        if self._across_files >= FEW_CONFLICTS and 10 * self._across_files > self._samples["sheet"].sum():
            self._reading.counts.note(
                f"warning: {self._across_files:,} samples are left out, as an earlier file has other values "
                "for their tags and times. If each file is of another unit, give each a run of its own with "
                "--unit; if the later files hold corrections, add --keep-last"
            )

    def _check_clock_change(self) -> None:
        for (sheet, _), (first, last, line) in self._days.items():
            if last - first >= HALF_AN_HOUR_MS and repeats_somewhere(first, last):
                raise UserError(
                    f"{self._reading.sheets[sheet].name}, line {line}: the times from {wall_clock(first)} to "
                    f"{wall_clock(last):%H:%M:%S} come twice, as local time does when the clocks go back. "
                    "Name the zone, as in --timezone Europe/Berlin, or give --timezone UTC to keep only "
                    "one pass."
                )

    def _check_each_tag(self) -> None:
        """A later reading of just a few of the tags must not be refused where the survey was not."""
        for series in np.flatnonzero(are_many(self._conflicts["series"], self._samples["series"])).tolist():
            if self._reading.catalog.wants(tag := self._channels[series]):
                raise self._refusal("series", series)
            self._reading.unusable.setdefault(tag, "it often has several values for one time")

    def _example(self, key: str, owner: int) -> str:
        sheet, line, other, other_line = self._examples[key, owner]
        sheets = self._reading.sheets
        earlier = f"line {other_line}" if other == sheet else f"{sheets[other].name}, line {other_line}"
        return f"{sheets[sheet].name}, line {line} has the same tag and time as {earlier}, but another value"

    def _refusal(self, key: str, owner: int) -> UserError:
        sheet, _, other, _ = self._examples[key, owner]
        if other != sheet:
            fix = "Choose one with --sheet"
        elif spare := self._reading.sheets[sheet].spare_text:
            fix = f"If one of {listed(spare)} names units or tags, give it as --unit-column or --tag-column"
        else:
            fix = (
                "If a column numbers the units, give it as --unit-column; "
                "if the times have lost their seconds or their AM and PM, export again"
            )
        more = self._conflicts[key][owner] - 1
        return UserError(
            f"{self._example(key, owner)}, and so have {more:,} more samples. {fix}; or {KEEP_EITHER}."
        )
