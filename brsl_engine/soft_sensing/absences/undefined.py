"""Find the terms that never have a value though their channels do, as the log of a negative."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.soft_sensing.lag_buffer import NEVER
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_rows
from brsl_engine.terms.expression import Apply, Node, reads_of

NOT_YET = -NEVER
ROWS_AT_ONCE = 2048  # bounds the memory for terms, however large the block


def _may_fail(node: Node | None) -> bool:
    match node:
        case Apply("^", base, float(power)) if power.is_integer() and power > 0:
            return _may_fail(base)
        case Apply(operator, left, right):
            return operator in ("/", "^", "sqrt", "log", "exp") or _may_fail(left) or _may_fail(right)
    return False


@lru_cache(maxsize=64)
def _suspects(dictionary: Dictionary) -> list[int]:
    return [term for term, tree in enumerate(dictionary._trees) if _may_fail(tree)]


class UndefinedTerms:
    """Watches the terms that can fail, until each has had a value."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary, self._terms = dictionary, _suspects(dictionary)
        # The step at which each first failed, and first had a value.
        self._failed, self._defined = np.full((2, len(self._terms)), NOT_YET)
        self._rows: Floats = np.zeros((0, len(dictionary.inputs + dictionary.outputs)))
        self._steps: Ints = np.zeros(0, np.int64)
        self.watching = bool(self._terms)

    def names(self) -> tuple[str, ...]:
        return tuple(name for name, (_, stop) in self.spans().items() if stop == NOT_YET)

    def spans(self) -> dict[str, tuple[int, int]]:
        if not self._terms:
            return {}
        spans = zip(self._terms, self._failed.tolist(), self._defined.tolist(), strict=True)
        return {self._dictionary.names[term]: (first, stop) for term, first, stop in spans if first < stop}

    def watch(self, inputs: Floats, outputs: Floats, steps: Ints) -> None:
        at_once = max(ROWS_AT_ONCE // (1 + self._dictionary.max_lag), 1)  # each row may need blanks before it
        for start in range(0, len(steps), at_once):
            rows = slice(start, start + at_once)
            if self.watching:
                self._watch(np.hstack([inputs[rows], outputs[rows]]), steps[rows])

    def vouch_for(self, names: Collection[str]) -> None:
        """These terms have had values in rows that it did not see."""
        self._defined[[self._dictionary.names[term] in names for term in self._terms]] = NEVER
        self.watching = NOT_YET in self._defined

    def forget_history(self) -> None:
        self._rows, self._steps = self._rows[:0], self._steps[:0]
        for steps in self._failed, self._defined:
            steps[steps != NOT_YET] = NEVER

    def most_bytes(self) -> int:
        return 8 * (2 * len(self._terms) + self._dictionary.max_lag * (int(self._rows.shape[1]) + 1))

    def saved(self) -> dict[str, NDArray[Any]]:
        return {
            "undefined.failed": self._failed,
            "undefined.defined": self._defined,
            "undefined.rows": self._rows,
            "undefined.steps": self._steps,
        }

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._failed, self._defined, self._rows, self._steps = (arrays[name] for name in self.saved())
        self.watching = NOT_YET in self._defined

    def _watch(self, new_rows: Floats, new_steps: Ints) -> None:
        dictionary, depth = self._dictionary, self._dictionary.max_lag
        rows, steps = np.vstack([self._rows, new_rows]), np.concatenate([self._steps, new_steps])
        places = depth + np.minimum(np.diff(steps, prepend=steps[0]), depth + 1).cumsum()
        grid = np.full((places[-1] + 1, rows.shape[1]), np.nan)
        grid[places] = rows
        places, channels = places[len(self._steps) :], dictionary.inputs + dictionary.outputs
        finite = np.isfinite(evaluate_rows(dictionary._program, grid, 0, len(grid), len(dictionary.names)))
        for place in np.flatnonzero(self._defined == NOT_YET).tolist():
            term = self._terms[place]
            reads = [
                grid[places - lag, channels.index(name)] for name, lag in reads_of(dictionary._trees[term])
            ]
            defined = new_steps[finite[places, term]].min(initial=NOT_YET)
            failed = new_steps[np.isfinite(reads).all(0) & (new_steps < defined)]
            self._failed[place], self._defined[place] = failed.min(initial=self._failed[place]), defined
        self.watching = NOT_YET in self._defined
        kept = slice(max(len(steps) - depth, 0) if self.watching else len(steps), None)
        self._rows, self._steps = rows[kept].copy(), steps[kept].copy()
