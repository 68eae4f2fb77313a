"""Read whole files, again if a guess proves wrong, and refuse what stays in doubt."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TypeAlias

from producers.historian.catalog import Catalog
from producers.historian.counts import listed, quoted
from producers.historian.evidence import Evidence
from producers.historian.header import find_table
from producers.historian.history import History
from producers.historian.layout import LayoutFinder
from producers.historian.read_options import DEFAULT_UNIT, ReadOptions
from producers.historian.reading import Reading
from producers.historian.section import Section
from producers.historian.sheet import Row, Sheet
from producers.historian.sources import DAMAGE, rereadable, sheets_of
from producers.historian.time_parts import JoinedSheet, find_parts
from producers.historian.unit_column import with_units_apart
from producers.historian.words import is_measure
from topics.errors import UserError

# Each further reading follows from a question that has been settled for good.
MAX_READINGS = 5
FEW_LINES = 20

Needs: TypeAlias = Callable[[str], Collection[str]]
OnLines: TypeAlias = Callable[[int], object]


class MissingTags(UserError):
    def __init__(self, message: str, found: set[str], units: list[str]) -> None:
        super().__init__(message)
        self.found, self.units = found, units  # the channels that the files do have, and their units


def open_history(
    paths: Sequence[str | Path],
    tags: Mapping[str, str],
    options: ReadOptions,
    needs: Needs | None = None,
    on_lines: OnLines = lambda _: None,
) -> History:
    """The samples of each channel in `tags`, whose tag may hold "{unit}". Use it in a `with` block.

    `needs` gives the channels that a unit must have (default: all). `on_lines` is told the lines read.
    """
    return read_files(paths, lambda: Catalog(tags), options, needs or (lambda _: tags), on_lines)


def survey_history(
    paths: Sequence[str | Path],
    known_tags: Iterable[str],
    options: ReadOptions,
    on_lines: OnLines = lambda _: None,
) -> History:
    """The samples of every tag, each as a channel of its own name."""
    tags = {tag: tag for tag in known_tags}
    return read_files(paths, lambda: Catalog(tags, is_survey=True), options, lambda _: (), on_lines)


def read_files(
    paths: Sequence[str | Path],
    new_catalog: Callable[[], Catalog],
    options: ReadOptions,
    needs: Needs,
    on_lines: OnLines,
) -> History:
    with ExitStack() as copies, ExitStack() as unless_kept:
        files = [(rereadable(str(p), copies), os.fsencode(p).decode(errors="replace")) for p in paths]

        def read_with(unit_heading: str | None) -> History:
            start = partial(Reading, options, new_catalog(), Evidence(), unit_heading, on_lines)
            return read_until_settled(files, start)

        history = first = unless_kept.enter_context(read_with(None))
        doubtful_column = None
        if not (options.unit_column or options.keep_first or first.catalog.tags_name_units):
            history, doubtful_column = with_units_apart(first, read_with, unless_kept)
        reading = history.reading
        check_tags_were_found(reading, needs)
        check_is_usable(reading)
        history.conflicts.check(doubtful_column)
        if not reading.counts.samples_used:
            raise UserError(why_nothing(reading))
        reading.counts.notes[:0] = [*reading.catalog.respellings, *closing_notes(reading, history, needs)]
        unless_kept.pop_all()
    if history is not first:
        first.reading.close()
    return history


def read_until_settled(files: list[tuple[Path, str]], start: Callable[[], Reading]) -> History:
    units_are_measures = False
    for _ in range(MAX_READINGS):
        with ExitStack() as unless_kept:
            reading = start()
            unless_kept.callback(reading.close)
            for path, name in files:
                read_file(path, name, reading, units_are_measures)
            if reading.catalog.respell_missing() or not reading.evidence.confirm():
                continue
            if not units_are_measures and (units_are_measures := has_measures_for_units(reading)):
                continue
            history = History(reading)
            unless_kept.pop_all()
            return history
    raise UserError("the files changed while they were being read. Read a copy of them.")


def read_file(path: Path, name: str, reading: Reading, units_are_measures: bool) -> None:
    reading.counts.files += 1
    refusals = []
    tables = 0
    try:
        for sheet in sheets_of(path, name, reading.options, list(reading.catalog.tags.values())):
            refusal = read_sheet(sheet, reading, units_are_measures)
            refusals += [refusal] if refusal else []
            tables += not refusal
            reading.encoding_advice = reading.encoding_advice or sheet.encoding_advice
    except DAMAGE as error:
        raise UserError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from None
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror or error}. Copy or export it again.") from None
    # A month with no data is no fault, while a file that cannot be understood may hide some.
    if not tables and not all(refusal.endswith(NO_DATA) for refusal in refusals):
        raise UserError(next(refusal for refusal in refusals if not refusal.endswith(NO_DATA)))
    for refusal in refusals:
        reading.counts.note("left out: " + refusal)


NO_DATA = "has no rows of data"


def read_sheet(whole: Sheet, reading: Reading, units_are_measures: bool) -> str | None:
    """Returns why the sheet holds no table, if it does not."""
    number, counts = reading.add_sheet(whole.name, whole.path), reading.counts
    line: int | None = 1
    while line is not None:
        sheet, rows = whole, whole.head(line)
        if parts := find_parts(rows, reading.options.time_column):
            rows = (sheet := JoinedSheet(whole, parts)).head(line)
        reading.catalog.prefer_whole_names(cell for row in rows for cell in row.cells)
        table = find_table(sheet, rows, reading.catalog.wants)
        finder = table and LayoutFinder(table, sheet, reading.options, reading.catalog.wants)
        if not (layout := finder and finder.find(units_are_measures, reading.unit_heading)):
            left = sheet.count_lines(line)
            counts.lines_skipped["not-a-table"] += left
            if line > 1 and left > FEW_LINES:
                raise UserError(why_no_table(sheet, rows))
            return why_no_table(sheet, rows) if line == 1 else None
        counts.lines_skipped.update(header=layout.table.lines_above, blank=layout.table.blanks_above)
        if layout.other_times:
            used = quoted(layout.table.names[layout.values[0].time.column])
            counts.note(f"took the time from {used}, not {listed(layout.other_times)}; --time-column chooses")
        following = Section(sheet, number, layout, reading).read()
        # A table that ends where it began is passed by a line, so that the reading moves on.
        counts.lines_skipped["header"] += following == line
        line = None if following is None else max(following, line + 1)
    return None


def why_no_table(sheet: Sheet, rows: list[Row]) -> str:
    filled = [row for row in rows if any(row.cells)]
    with_digits = [row for row in filled[1:] if any(cell[:1].isdigit() for cell in row.cells)]
    if not with_digits and len(filled) <= FEW_LINES:
        return f"{sheet.name} {NO_DATA}"
    example = (with_digits or filled)[len(with_digits) // 2 if len(with_digits) < 4 else 1]
    return (
        f"{sheet.place(example.line)}: found no column of dates and times with values beside it in "
        f"{listed(example.cells)}. Times may be written as 2024-03-31 14:05:00, 31/03/2024 2:05 PM, an epoch "
        "number or a spreadsheet's serial number, or in columns headed Year, Month, Day, Hour and Minute; "
        "--time-column names a column of numbers."
    )


def check_tags_were_found(reading: Reading, needs: Needs) -> None:
    catalog = reading.catalog
    if not catalog.seen:
        raise UserError(why_nothing(reading))
    units = sorted({unit for unit, _ in reading.series if unit})
    if not units or (not catalog.tags_name_units and not all(unit for unit, _ in reading.series)):
        units.append(reading.options.unit or DEFAULT_UNIT)
    needed = {channel for unit in units for channel in needs(unit)}
    if missing := [channel for channel in catalog.missing() if channel in needed or not catalog.found]:
        lines = [
            f"no file has the tag {quoted(catalog.tags[channel], 200)} of the channel {channel}; "
            + catalog.advice(catalog.tags[channel])
            for channel in missing[:10]
        ]
        lines += [f"and so for {len(missing) - 10} more channels"] * (len(missing) > 10)
        lines.append(
            f"Set `tag` under [channels.{missing[0]}] in the plant file, or add the file that has it."
        )
        raise MissingTags("\n".join([*lines, *filter(None, [reading.encoding_advice])]), catalog.found, units)


def has_measures_for_units(reading: Reading) -> bool:
    """Units of a plant share their tags, while each tag has just one engineering unit."""
    if reading.found_measures:
        return True
    units = {unit for unit, _ in reading.series if unit}
    sheet = next((sheet for sheet in reading.sheets if sheet.is_long_with_units), None)
    is_shared = len({channel for _, channel in reading.series}) < len(reading.series)
    if (
        not sheet
        or len(units) < 2
        or is_shared
        or reading.options.unit_column
        or reading.catalog.tags_name_units
    ):
        return False
    if all(map(is_measure, units)):
        return True
    raise UserError(
        f"{sheet.name}: no two of the units {listed(sorted(units))} share a tag, so the `unit` column may "
        "hold engineering units. If it does, add --unit-column none; if it names units of the plant, "
        "add --unit-column unit."
    )


def check_is_usable(reading: Reading) -> None:
    if reading.problem:
        raise UserError(reading.problem)
    skipped = reading.counts.lines_skipped
    spoilt = skipped["bad-time"] + skipped["ragged"]
    sound = reading.counts.lines_used + skipped["outside-range"] + skipped["other-tag"]
    if spoilt > max(sound, FEW_LINES) and (first := reading.first_reject):
        raise UserError(
            f"most lines cannot be read. The first is {first.file}, line {first.line}: {first.detail}."
        )


def why_nothing(reading: Reading) -> str:
    summary, samples, *notes = reading.counts.lines()
    if reading.counts.samples_missing.total():
        texts = f", such as {listed(reading.status_texts, 3)}" if reading.status_texts else ""
        advice = (
            "Check --quality" if reading.counts.samples_missing["bad-quality"] else "Export plain numbers"
        )
        return f"no value is a number of good quality: {samples}{texts}. {advice}."
    if reading.counts.lines_skipped["outside-range"]:
        return f"no sample lies between --start and --end; {summary}. Widen the range."
    if first := reading.first_reject:
        return f"no line can be used. The first is {first.file}, line {first.line}: {first.detail}."
    if reading.catalog.tags_name_units and reading.options.unit and reading.catalog.seen:
        return f"no tag is of the unit {quoted(reading.options.unit)}. Correct --unit, or leave it out."
    causes = [note.removeprefix("left out: ") for note in notes] or [summary]
    return f"there are no samples: {'; '.join(causes)}. Export a header row and rows of values."


def closing_notes(reading: Reading, history: History, needs: Needs) -> list[str]:
    notes = list(reading.states.notes())
    if first := reading.first_reject:
        notes.append(f"first rejected: {first.file}, line {first.line}: {first.detail}")
    if reading.status_texts:
        tally = ", ".join(
            f"{quoted(text)} ({count:,})" for text, count in reading.status_texts.most_common(6)
        )
        notes.append(f"text read as missing: {tally}")
    if any(sheet.assumed_utc for sheet in reading.sheets):
        notes.append("times with no offset were read as UTC; --timezone names another zone")
    names = [name for key in reading.series for name in key if name]
    if reading.encoding_advice and not all(name.isascii() for name in names):
        notes.append(reading.encoding_advice)
    if reading.options.unit and history.units != [reading.options.unit]:
        notes.append(
            f"the files name their own units ({listed(history.units)}), which --unit does not change"
        )
    if reading.catalog.is_survey:
        return notes
    if unread := [
        name for name, names in reading.catalog.seen.items() if not any(map(reading.catalog.wants, names))
    ]:
        notes.append(f"no model reads {listed(unread)}")
    numbers = history.numbers()
    for channel in reading.catalog.tags:
        if lacking := [
            unit for unit in history.units if not numbers[unit, channel] and channel in needs(unit)
        ]:
            notes.append(f"warning: the channel {channel} has no usable value for {listed(lacking)}")
    # Files that have most of their channels in common are parts of one export.
    usual = Counter(frozenset(sheet.channels) for sheet in reading.sheets)
    for sheet in reading.sheets:
        fuller = [channels for channels in usual if sheet.channels and sheet.channels < channels]
        if fuller and 2 * len(sheet.channels) >= len(fuller[0]):
            notes.append(
                f"warning: {sheet.name} has nothing for {listed(sorted(fuller[0] - sheet.channels))}"
            )
    return notes
