"""A block of rows on its way in, and its changes on their way out."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.numerics.few_rows import filled, has_code
from brsl_engine.results import CHANGE, INITIAL, Change, Steps
from brsl_engine.soft_sensing.late_results import LateResult
from brsl_engine.terms.dictionary import Dictionary, as_rows

LARGEST_STEP = 2**60


class Block(NamedTuple):
    inputs: Floats
    outputs: Floats
    steps: Ints
    snapshots: Flags
    learn: Flags | None  # None for every row
    results: Sequence[LateResult] = ()  # in the order of their rows
    estimated: Flags | None = None  # [rows, outputs]: the output's equation reads an estimate of an input

    def part(self, start: int, stop: int) -> "Block":
        if stop - start == len(self.steps):
            return self
        rows = slice(start, stop)
        first, last = (bisect_left(self.results, row, key=lambda each: each.row) for row in (start, stop))
        return Block(
            self.inputs[rows],
            self.outputs[rows],
            self.steps[rows],
            self.snapshots[rows],
            None if self.learn is None else self.learn[rows],
            [each._replace(row=each.row - start) for each in self.results[first:last]],
            None if self.estimated is None else self.estimated[rows],
        )

    def learnable(self) -> Flags:
        return filled(len(self.steps), True, np.bool_) if self.learn is None else self.learn


def unpredicted(rows: int, outputs: int) -> Steps:
    """To be filled in, the status included."""
    forecast = np.full((4, rows, outputs), np.nan)
    return Steps(np.empty(rows, np.int8), forecast[0], forecast[1], forecast[2], forecast[3], [], [])


def joined(parts: Sequence[Steps]) -> Steps:
    """Consecutive blocks' results as one block's."""
    if len(parts) == 1:
        return parts[0]
    whole = unpredicted(sum(len(part.status) for part in parts), parts[0].mean.shape[1])
    start = 0
    for part in parts:
        start = put(whole, start, part)
    return whole


def put(whole: Steps, start: int, part: Steps) -> int:
    """Enter the results of the rows from `start`; return the row after them."""
    stop = start + len(part.status)
    rows = slice(start, stop)
    whole.status[rows], whole.mean[rows], whole.sd[rows], whole.lower[rows], whole.upper[rows] = part[:5]
    whole.changes.extend(part.changes)
    whole.equations.extend((start + row, equation) for row, equation in part.equations)
    return stop


def checked_block(
    dictionary: Dictionary,
    inputs: ArrayLike,
    outputs: ArrayLike,
    steps: ArrayLike | None,
    snapshots: ArrayLike | None,
    learn: ArrayLike | None,
    last_step: int | None,
) -> Block:
    """Everything is checked before anything is learned, so a refused block leaves the model as it was."""
    measured = as_rows(outputs, dictionary.outputs, "outputs")
    count = len(measured)
    given = as_rows(inputs, dictionary.inputs, "inputs", count)
    wanted = np.zeros(count, np.bool_) if snapshots is None else _flags("snapshots", snapshots, count)
    taught = None if learn is None else _flags("learn", learn, count)
    if taught is not None and not has_code(taught, False):
        taught = None
    if steps is None:
        first = 0 if last_step is None else last_step + 1
        return Block(given, measured, np.arange(first, first + count, dtype=np.int64), wanted, taught)
    places = np.asarray(steps)
    if places.shape != (count,) or (count and places.dtype.kind not in "iu"):
        raise ValueError(
            f"steps has shape {places.shape} and type {places.dtype}; "
            f"give a whole number, such as time // period, for each of the {count} rows"
        )
    if count > 1 and not (places[1:] > places[:-1]).all():
        row = int((places[1:] <= places[:-1]).argmax()) + 1
        raise ValueError(f"step {places[row]} follows step {places[row - 1]}; sort the rows, one to a step")
    if count:
        _check_span(places.item(0), places.item(-1), last_step)
    return Block(given, measured, np.array(places, np.int64), wanted, taught)


def _flags(name: str, values: ArrayLike, count: int) -> Flags:
    flags = np.asarray(values, np.bool_)
    if flags.shape != (count,):
        raise ValueError(f"{name} has shape {flags.shape}; give True or False for each of the {count} rows")
    return np.array(flags)  # compiled code takes no other layout


def _check_span(first: int, last: int, last_run: int | None) -> None:
    if last_run is not None and first <= last_run:
        raise ValueError(
            f"step {first} is not after step {last_run}, which the model has already run; "
            "give later rows, or call forget_history() first"
        )
    if first < -LARGEST_STEP or last > LARGEST_STEP:
        raise ValueError("the steps are too large; give time // period, not the time itself")


def net_changes(changes: list[Change], step: int) -> list[Change]:
    """One change at most for each output, though several late results were learned before this step."""
    net: dict[str, Change] = {}
    for change in changes:
        if earlier := net.get(change.output):
            came, went = ({term.term for term in terms} for terms in (earlier.added, earlier.removed))
            added = [term for term in earlier.added + change.added if term.term not in went]
            removed = [term for term in earlier.removed + change.removed if term.term not in came]
            if earlier.refined and change.kind == CHANGE:
                earlier = Change(*earlier)._replace(kind=CHANGE, onset=change.onset)
            change = earlier._replace(
                added=tuple({term.term: term for term in added if term.term in change.support}.values()),
                removed=tuple({t.term: t for t in removed if t.term not in change.support}.values()),
                support=change.support,
                size=max(earlier.size, change.size),
            )
        net[change.output] = change._replace(stamp=step)
    return list(filter(is_news, net.values()))


def is_news(change: Change) -> bool:
    """An output's first terms are, even if there are none."""
    return bool(change.added or change.removed) or (change.kind == INITIAL and not change.refined)
