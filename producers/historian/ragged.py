"""Rows with too few cells or too many: harmless, cut short, or shifted?"""

from functools import cache

from producers.historian.numbers import rough_number
from producers.historian.sheet import RowShape, trimmed
from producers.historian.time_spellings import spelling_of_cell

NEIGHBOURS = 200


def digits_of(cell: str) -> tuple[int, int]:
    """How many digits stand before the decimal mark, and after it."""
    whole, _, fraction = cell.lstrip("+-").replace(",", ".").partition(".")
    return len(whole), len(fraction)


class Neighbours:
    """The cells of one column in the whole rows nearby."""

    def __init__(self, cells: list[str]) -> None:
        numbers = {cell: number for cell in cells if (number := rough_number(cell)) is not None}
        self._is_known = sum(cell in numbers for cell in cells) >= 10
        self._is_blank = len(cells) >= 10 and not any(cells)
        self._low, self._high = min(numbers.values(), default=0), max(numbers.values(), default=0)
        self._fewest_whole = min((digits_of(cell)[0] for cell in numbers), default=0)
        decimals = {digits_of(cell)[1] for cell in numbers}
        # Only a writer that pads with zeros is sure to give every number the same decimals.
        is_padded = len(decimals) == 1 and any(cell.endswith("0") for cell in numbers)
        self._fixed_decimals = decimals.pop() if is_padded else 0
        self._shortest = min(map(len, cells), default=0)

    def looks_cut(self, cell: str) -> bool:
        """Whether a number or a time lacks digits that all its neighbours have."""
        if spelling_of_cell(cell):
            return len(cell) < self._shortest
        if not self._is_known or rough_number(cell) is None:
            return False
        whole, decimals = digits_of(cell)
        if decimals < self._fixed_decimals:
            return True
        return decimals == 0 and (whole < self._fewest_whole or cell[-1] in ".,")

    def looks_misplaced(self, cell: str) -> bool:
        value, span = rough_number(cell), self._high - self._low
        if value is None:
            return False
        return self._is_blank or (self._is_known and not self._low - span <= value <= self._high + span)


def faults_of(rows: list[list[str]], shape: RowShape, ends_open: bool) -> dict[int, str]:
    """Writers drop or add empty cells at a line's end, so such a row stands if its cells look in place."""

    @cache
    def around(stretch: int, column: int) -> Neighbours:
        near = rows[max(0, stretch - 1) * NEIGHBOURS : (stretch + 1) * NEIGHBOURS]
        return Neighbours(trimmed([row[column] for row in near if len(row) == shape.width]))

    faults = {}
    for index, row in enumerate(rows):
        if len(row) == shape.width:
            continue
        cells, stretch = trimmed(row), index // NEIGHBOURS
        if len(row) > shape.width:
            placed = enumerate(cells[: shape.width])
            if any(cells[shape.width :]) or any(
                around(stretch, c).looks_misplaced(cell) for c, cell in placed
            ):
                faults[index] = "ragged"
        elif ends_open and index == len(rows) - 1 and len(rows[index - 1]) > len(row):
            faults[index] = "truncated"
        else:
            column = around(stretch, len(row) - 1)
            if len(row) < shape.least or column.looks_cut(cells[-1]) or column.looks_misplaced(cells[-1]):
                faults[index] = "ragged"
    return faults
