"""Read one table of a sheet into samples."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow.compute as pc

from producers.historian.counts import quoted
from producers.historian.layout import Layout, ValueColumn
from producers.historian.numbers import NumberReader, Numbers
from producers.historian.odd_rows import OddRows
from producers.historian.quality import QualityReader
from producers.historian.reading import Reading, UnitChoice
from producers.historian.routing import NO_SERIES, Router, Routes
from producers.historian.sheet import Cells, Chunk, Flags, Ints, Sheet, as_text, distinct
from producers.historian.states import state_of
from producers.historian.store import FAULTS, SAMPLE
from producers.historian.timeline import REASONS, Instants, Timeline
from producers.historian.times import TimeSource
from producers.historian.words import QUALITY_WORDS, folded, split_ending
from topics.errors import UserError

MAX_STATUS_TEXTS = 100
# Text with a digit in it may be a spoilt number, so it is reported line by line.
SPOILT_NUMBER = re.compile(r"(?!#|\[-\d+\]|.*\b(bad|error|timeout|fail)).*\d", re.IGNORECASE | re.DOTALL)


class Section:
    def __init__(self, sheet: Sheet, number: int, layout: Layout, reading: Reading) -> None:
        self._sheet, self._number, self._layout, self._reading = sheet, number, layout, reading
        record, table = reading.sheets[number], layout.table
        record.spare_text = layout.spare_text
        for column in layout.unit_choices:
            reading.unit_choices.setdefault(table.names[column], UnitChoice(column in layout.watched))
        self._router = Router(sheet, layout, record, reading)
        self._twins = self._router.twins()
        self._odd_rows = OddRows(sheet, layout, reading)
        values = self._router.values
        sources = dict.fromkeys(value.time for value in values or layout.values[:1])
        self._timelines = {
            source: Timeline(source, table.names, sheet, record, reading) for source in sources
        }
        self._numbers = {value: self._number_reader(value.column) for value in values}
        self._qualities = {
            v.quality: self._quality_reader(v.quality) for v in values if v.quality is not None
        }
        self._number_reader(-1).overhear(
            [c for value in layout.values for c in table.filled[value.column][:200]]
        )

    def _number_reader(self, column: int) -> NumberReader:
        table, reading = self._layout.table, self._reading
        has_points = any(re.match(r"\d\d?\.\d\d?\.\d", cell) for cell in table.body[0])
        return reading.evidence.question(
            lambda: NumberReader(reading.options.decimal, self._sheet.delimiter, has_points),
            self._sheet.name,
            table.names,
            column,
        )

    def _quality_reader(self, column: int) -> QualityReader:
        table, reading = self._layout.table, self._reading
        name = table.names[column]
        word = (split_ending(name, QUALITY_WORDS) or (name, table.words[column]))[1]
        if table.words[column] in QUALITY_WORDS:
            word = table.words[column]
        if word == "quality" and "qualitydetail" in table.words:
            word = "wonderware"
        return reading.evidence.question(
            lambda: QualityReader(reading.options.quality, name, word), self._sheet.name, table.names, column
        )

    def read(self) -> int | None:
        """Returns the line at which the sheet's next table starts, if it has one."""
        next_table = None
        shape = self._layout.shape(self._router.values, self._reading.catalog.is_survey)
        for chunk in self._sheet.chunks(self._layout.table.first_line, shape):
            next_table = self._read_chunk(chunk)
            self._reading.on_lines(self._reading.counts.lines_read)
            if next_table is not None:
                break
        for timeline in self._timelines.values():
            timeline.finish()
        for quality in self._qualities.values():
            quality.check_words_are_known()
        return next_table

    def _read_chunk(self, chunk: Chunk) -> int | None:
        times = {source: timeline.reader.read(chunk) for source, timeline in self._timelines.items()}
        live = np.any([each.valid for each in times.values()], axis=0)
        if len({value.time for value in self._layout.values}) > len(times):
            live |= self._has_other_time(chunk, live)
        live[list(chunk.faults)] = False
        end = self._odd_rows.account_for(chunk, np.flatnonzero(~live).tolist())
        live[len(live) if end is None else end :] = False
        if live.any():
            self._watch_unit_choices(chunk, live)
            routes = self._router.route(chunk, live)
            wanted = live & (routes.skip == 0)
            instants = {
                s: self._timelines[s].instants(chunk, times[s], live, wanted, routes.keys) for s in times
            }
            used = self._read_values(chunk, live, wanted, routes, instants)
            skip = np.where(routes.skip != 0, routes.skip, next(iter(instants.values())).skip)
            if len(instants) > 1 or not self._router.values:
                skip = np.where(skip == REASONS.index("bad-time"), 0, skip)
            self._reading.counts.lines_used += int(used.sum())
            self._reading.counts.lines_skipped.update(by_reason(skip[live & ~used]))
        return None if end is None else int(chunk.lines[end])

    def _watch_unit_choices(self, chunk: Chunk, live: Flags) -> None:
        for column in self._layout.watched:
            names = self._reading.unit_choices[self._layout.table.names[column]].names
            if len(names) < 2:
                names.update(filter(None, map(folded, distinct(chunk.columns[column].filter(live))[0][:100])))

    def _has_other_time(self, chunk: Chunk, live: Flags) -> Flags:
        """Rows that only the tags that nobody wants reach down to."""
        columns = {value.time.column for value in self._layout.values} - {s.column for s in self._timelines}
        found = np.zeros(len(live), bool)
        for row in np.flatnonzero(~live).tolist():
            cells = chunk.cells(row)
            found[row] = any(column < len(cells) and cells[column][:1].isdigit() for column in columns)
        return found

    def _read_values(
        self, chunk: Chunk, live: Flags, wanted: Flags, routes: Routes, instants: dict[TimeSource, Instants]
    ) -> Flags:
        """Returns which rows gave a sample."""
        is_bad = {column: np.zeros(len(live), bool) for column in self._qualities}
        for column, quality in self._qualities.items():
            is_bad[column][live] = quality.is_bad(
                chunk.columns[column].filter(live), self._placer(chunk, live)
            )
        if not wanted.any():
            return wanted
        rows = np.flatnonzero(wanted)
        cells = {value: self._cells_of(value, chunk, wanted) for value in self._router.values}
        numbers = {v: self._numbers[v].read(cells[v], self._placer(chunk, wanted)) for v in cells}
        self._check_twins(numbers, chunk, rows)
        used, unused = np.zeros(len(live), bool), []
        for value, read in numbers.items():
            when = instants[value.time]
            bad = is_bad[value.quality][rows] if value.quality is not None else np.zeros(len(rows), bool)
            # In a wide table an empty cell says nothing; in a long one its line is there to say "no value".
            is_sample = ~read.is_empty | bad | self._layout.is_long
            for series in routes.series[value][:, routes.group_of[rows]]:
                keep = is_sample & (when.skip[rows] == 0) & (series != NO_SERIES)
                self._drop_other_measures(read, series, keep)
                values = np.where(bad, np.nan, read.values)
                if (is_text := keep & ~bad & ~read.is_empty & np.isnan(read.values)).any():
                    texts, index = distinct(cells[value].filter(is_text))
                    values[is_text] = self._reading.states.read(texts, index, series[is_text])
                    self._note_texts(texts, index, chunk, rows[is_text])
                kept = rows[keep]
                samples = np.empty(len(kept), SAMPLE)
                samples["ts"], samples["line"], samples["series"] = (
                    when.ms[kept],
                    chunk.lines[kept],
                    series[keep],
                )
                samples["value"], samples["sheet"] = values[keep], self._number
                faults = [FAULTS.index(fault) for fault in ("bad-quality", "empty", "text")]
                samples["fault"] = np.select([bad, read.is_empty, np.isnan(read.values)], faults, 0)[keep]
                self._timelines[value.time].store(samples, when.repeats_after[kept])
                used[kept] = True
                lost = ~keep & (series != NO_SERIES)
                unused.append((rows[lost], np.where(is_sample[lost], when.skip[rows[lost]], 0)))
        for lost_rows, skip in unused:
            self._reading.counts.samples_skipped.update(by_reason(skip[used[lost_rows]], "empty"))
        return used

    def _placer(self, chunk: Chunk, among: Flags) -> Callable[[int], str]:
        return lambda index: self._sheet.place(chunk.lines[among][index])

    def _cells_of(self, value: ValueColumn, chunk: Chunk, wanted: Flags) -> Cells:
        cells = chunk.columns[value.column]
        if value.fallback is not None:
            is_empty = pc.is_in(pc.utf8_lower(as_text(cells)), pc.cast(["", "null"], "string"))
            cells = pc.if_else(is_empty, as_text(chunk.columns[value.fallback]), as_text(cells))
        return cells if wanted.all() else cells.filter(wanted)

    def _check_twins(self, numbers: dict[ValueColumn, Numbers], chunk: Chunk, rows: Ints) -> None:
        for first, second, channel in self._twins:
            differs = np.abs(numbers[first].values - numbers[second].values) > 0
            if differs.any():
                names = self._layout.table.names
                cause = (
                    f"columns {first.column + 1} ({quoted(names[first.column])}) and {second.column + 1} "
                    f"({quoted(names[second.column])}) go by one name and hold different values"
                )
                if not self._reading.catalog.is_survey:
                    place = self._sheet.place(chunk.lines[rows[np.argmax(differs)]])
                    raise UserError(f"{place}: {cause}, so either could be {channel}. Rename or remove one.")
                self._reading.unusable[channel] = cause

    def _drop_other_measures(self, read: Numbers, series: Ints, keep: Flags) -> None:
        """1.2 MW among values in kW is not the number 1.2. A series' first chunk sets its unit."""
        known, is_number = self._reading.suffixes, keep & ~np.isnan(read.values)
        if read.suffix_of is None and not any(known.values()):
            known.update(dict.fromkeys(np.flatnonzero(np.bincount(series[is_number])).tolist(), ""))
            return
        suffix_of = np.zeros(len(series), np.int64) if read.suffix_of is None else read.suffix_of
        rows = np.flatnonzero(is_number)
        ids, index = np.unique(series[rows], return_inverse=True)
        for (number, suffix), _ in Counter(
            zip(series[rows].tolist(), suffix_of[rows].tolist(), strict=True)
        ).most_common():
            known.setdefault(number, read.suffixes[suffix])
        usual = [known[number] for number in ids.tolist()]
        expected = np.array([read.suffixes.index(s) if s in read.suffixes else -1 for s in usual], np.int64)
        read.values[rows[suffix_of[rows] != expected[index]]] = np.nan

    def _note_texts(self, texts: list[str], index: Ints, chunk: Chunk, rows: Ints) -> None:
        if self._reading.catalog.is_survey:
            return
        tally = self._reading.status_texts
        for text, count in zip(texts, np.bincount(index).tolist(), strict=True):
            if np.isnan(state_of(text)) and (text in tally or len(tally) < MAX_STATUS_TEXTS):
                tally[text] += count
        is_spoilt = np.array([bool(SPOILT_NUMBER.match(text)) for text in texts])[index]
        for row, position in zip(rows[is_spoilt].tolist(), index[is_spoilt].tolist(), strict=True):
            detail = (
                f"{quoted(texts[position])} is not a number like the others of its tag; it counts as missing"
            )
            self._reading.reject(self._sheet.name, chunk.lines[row], "bad-value", detail, chunk.text(row))


def by_reason(skip: Ints, no_reason: str = REASONS[0]) -> dict[str, int]:
    counts = np.bincount(skip, minlength=len(REASONS)).tolist()
    return {reason: count for reason, count in zip((no_reason, *REASONS[1:]), counts, strict=True) if count}
