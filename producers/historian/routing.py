"""Which series each cell of a table belongs to."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from producers.historian.catalog import Target
from producers.historian.counts import quoted
from producers.historian.layout import Layout, ValueColumn, holds_measures
from producers.historian.reading import Reading, SheetRecord
from producers.historian.sheet import Cells, Chunk, Flags, Ints, Sheet, as_text, distinct
from producers.historian.timeline import BAD_KEY, OTHER_TAG
from producers.historian.words import folded
from topics.errors import UserError
from topics.samples import BadRecord, read_unit

NO_SERIES = -1


@dataclass
class Routes:
    """Rows of one tag and unit form a group."""

    group_of: Ints  # by row
    skip: Ints  # by row: why it goes nowhere, or 0
    keys: Ints  # by row: the same for one group in every chunk
    series: dict[ValueColumn, Ints]  # [copies, groups]: one tag may feed several channels


def unit_problem(unit: str) -> str | None:
    try:
        read_unit(unit.encode())
    except BadRecord as problem:
        return problem.detail if unit else "the unit's cell is empty; fill it in"
    return None


class Router:
    def __init__(self, sheet: Sheet, layout: Layout, record: SheetRecord, reading: Reading) -> None:
        self._sheet, self._layout, self._record, self._reading = sheet, layout, record, reading
        self._keys: dict[tuple[str, ...], int] = {}
        self._described: set[tuple[str, ...]] = set()
        self._long_targets: dict[tuple[str, ...], list[Target]] = {}
        self._wide_targets = {} if layout.is_long else self._best_columns()
        self.values = layout.values if layout.is_long else list(self._wide_targets)
        unit = layout.unit_column
        self._has_units = unit is not None and bool(layout.table.filled[unit])
        # Merged cells and pivot tables give a tag or a unit only on the first line of its run.
        table, keys = layout.table, [key for key in (unit, *layout.tag_columns) if key is not None]
        self._above = {
            key: pa.array([""])
            for key in keys
            if table.columns[key][0] and 2 * len(table.filled[key]) <= len(table.body)
        }
        record.is_long_with_units |= layout.is_long and self._has_units and not reading.unit_heading

    def _targets(self, names: tuple[str, ...], keep_case: bool = False) -> list[Target]:
        only = self._reading.options.unit
        targets = self._reading.catalog.targets(names, keep_case)
        if targets and self._reading.catalog.is_survey:
            self._check_encoding(names[0])
        return [target for target in targets if not only or target.unit in (None, only)]

    def _best_columns(self) -> dict[ValueColumn, list[Target]]:
        """A channel takes the columns that match it most closely."""
        values = self._layout.values
        alike = Counter(folded(name) for name in {value.names[0] for value in values if value.names})
        found = {v: self._targets(v.names, alike[folded(v.names[0])] > 1) for v in values if v.names}
        best: dict[tuple[str, str | None], int] = {}
        for target in (target for targets in found.values() for target in targets):
            best[target[:2]] = min(target.rank, best.get(target[:2], target.rank))
        chosen = {value: [t for t in targets if t.rank == best[t[:2]]] for value, targets in found.items()}
        for value, targets in chosen.items():
            self._describe(targets, value.measure, value.description)
        return {value: targets for value, targets in chosen.items() if targets}

    def _describe(self, targets: list[Target], measure: str, description: str) -> None:
        for known, text in ((self._reading.measures, measure), (self._reading.descriptions, description)):
            known.update({target.channel: text for target in targets if text})

    def _describe_tags(self, chunk: Chunk, groups: list[tuple[str, ...]], group_of: Ints) -> None:
        """A long table's tags, each from its first line."""
        columns = self._layout.measure_column, self._layout.description_column
        if columns == (None, None) or not self._reading.catalog.is_survey:
            return
        for number, row in zip(*np.unique(group_of, return_index=True), strict=True):
            if number and (tag := groups[number - 1][1:]) not in self._described:
                self._described.add(tag)
                texts = (
                    "" if c is None else as_text(chunk.columns[c][row : row + 1])[0].as_py() for c in columns
                )
                self._describe(self._targets_of(list(tag)), *texts)

    def twins(self) -> list[tuple[ValueColumn, ValueColumn, str]]:
        """Pairs of columns that claim one channel at the same times."""
        first: dict[object, ValueColumn] = {}
        claims = [(v, t) for v, targets in self._wide_targets.items() for t in targets]
        return [
            (other, v, t.channel) for v, t in claims if (other := first.setdefault((t[:2], v.time), v)) != v
        ]

    def _check_encoding(self, name: str) -> None:
        if self._sheet.encoding_is_doubtful and not name.isascii():
            raise UserError(f"the name {quoted(name)} may be misread: {self._sheet.encoding_advice}.")

    def _filled_down(self, column: int, cells: Cells) -> Cells:
        if column not in self._above:
            return cells
        text = pa.concat_arrays([self._above[column], as_text(cells)])
        filled = pc.fill_null_forward(pc.if_else(pc.equal(text, ""), None, text))
        self._above[column] = filled[-1:]
        return filled[1:]

    def _groups(self, chunk: Chunk, live: Flags) -> tuple[list[tuple[str, ...]], Ints]:
        """Each group's unit and then its tag's cells. Group 0 holds the rows that are not live."""
        groups: list[tuple[str, ...]] = [()]
        group_of = np.zeros(int(live.sum()), np.int64)
        for column in (self._layout.unit_column, *self._layout.tag_columns):
            if column is None:
                groups = [("",)]
                continue
            texts, index = distinct(self._filled_down(column, chunk.columns[column].filter(live)))
            if len(groups) == 1:
                pairs, group_of = np.arange(len(texts)), index
            else:
                pairs, group_of = np.unique(group_of * len(texts) + index, return_inverse=True)
            groups = [(*groups[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist()]
        rows = np.zeros(len(live), np.int64)
        rows[live] = group_of + 1
        return groups, rows

    def route(self, chunk: Chunk, live: Flags) -> Routes:
        groups, group_of = self._groups(chunk, live)
        if self._record.is_long_with_units and not self._reading.options.unit_column:
            self._reading.found_measures |= holds_measures([g[0] for g in groups], [g[1] for g in groups])
        for commonest in np.argsort(-np.bincount(group_of)[1:], kind="stable").tolist():
            self._reading.unit_named(groups[commonest][0])
        skip = np.zeros(len(groups) + 1, np.int64)
        series: dict[ValueColumn, list[list[int]]] = {value: [[]] for value in self.values}
        for number, (unit, *tag) in enumerate(groups, 1):
            targets = {value: self._wide_targets.get(value) or self._targets_of(tag) for value in self.values}
            units = {target.unit or unit for each in targets.values() for target in each}
            problems = [
                problem for name in units if (name or self._has_units) and (problem := unit_problem(name))
            ]
            if tag and not tag[0]:
                problems.append("the tag's cell is empty; fill it in")
            if problems:
                for row in np.flatnonzero(group_of == number).tolist():
                    self._reading.reject(
                        self._sheet.name, chunk.lines[row], "bad-key", problems[0], chunk.text(row)
                    )
            skip[number] = BAD_KEY if problems else 0 if units else OTHER_TAG
            for value, each in targets.items():
                series[value].append([] if problems else [self._series_of(target, unit) for target in each])
        self._describe_tags(chunk, groups, group_of)
        keys = np.array([0, *(self._keys.setdefault(group, len(self._keys)) for group in groups)])
        return Routes(group_of, skip[group_of], keys[group_of], {v: padded(ids) for v, ids in series.items()})

    def _targets_of(self, cells: list[str]) -> list[Target]:
        tag, *prefixes = cells
        names = (tag, *(f"{prefix}.{tag}" for prefix in prefixes))
        if names not in self._long_targets:
            self._long_targets[names] = self._targets(names)
        return self._long_targets[names]

    def _series_of(self, target: Target, row_unit: str) -> int:
        unit = target.unit or row_unit or None
        self._check_encoding(unit or "")
        self._record.channels.add(target.channel)
        return self._reading.series_of(unit, target.channel)


def padded(series: list[list[int]]) -> Ints:
    copies = max(map(len, series))
    return np.array([ids + [NO_SERIES] * (copies - len(ids)) for ids in series], np.int64).T
