"""The dictionary's terms that the charts' general features lack: products, functions and long lags."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.constants import LAGS, MOST_OWN_TERMS
from brsl_engine.monitoring.features import NEVER
from brsl_engine.numerics.compiling import Flags, Floats, Ints, pinned
from brsl_engine.numerics.pinning import pin
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_row
from brsl_engine.terms.expression import Read, reads_of
from brsl_engine.terms.program import Program

UNUSED = -1
LARGEST_TERM = 1e100  # its square is still a number


class OwnTerms(NamedTuple):
    terms: Ints  # those in the baseline's equations; UNUSED after the last
    steps: Ints  # [max_lag]: the latest rows, for the next ones' lags
    values: Floats  # [max_lag, channels]


class TermSpace(NamedTuple):
    program: Program
    window: Floats  # [max_lag + 1, channels]
    registers: Floats
    terms: Floats


def new_own_terms(dictionary: Dictionary) -> OwnTerms:
    count = min(len(_special(dictionary)), MOST_OWN_TERMS)
    rows, channels = dictionary.max_lag if count else 0, len(dictionary.inputs + dictionary.outputs)
    return OwnTerms(np.full(count, UNUSED), NEVER + np.arange(rows), np.full((rows, channels), np.nan))


def choose_own_terms(own: OwnTerms, dictionary: Dictionary, supports: Ints) -> Flags:
    """From each output's terms, strongest first. Returns which of the chosen read inputs alone."""
    special = _special(dictionary)
    chosen = [term for term in dict.fromkeys(supports.T.ravel().tolist()) if term in special][
        : len(own.terms)
    ]
    own.terms[: len(chosen)] = chosen
    reads = [reads_of(dictionary._trees[term]) for term in own.terms.tolist()]
    return np.array([all(read.channel in dictionary.inputs for read in each) for each in reads], np.bool_)


class Extender:
    """Adds a column to the next rows for each own term."""

    def __init__(self, own: OwnTerms, dictionary: Dictionary) -> None:
        self._count = len(own.terms)
        self._own, self._space = pin(own), _shared_space(dictionary)

    def extend(self, steps: Ints, values: Floats) -> Floats:
        if not self._count:
            return values
        extended = np.empty((len(steps), values.shape[1] + self._count))
        _extend(self._own, self._space, steps, values, extended)
        return extended


@lru_cache(maxsize=64)
def _shared_space(dictionary: Dictionary) -> TermSpace:
    window = np.empty((dictionary.max_lag + 1, len(dictionary.inputs + dictionary.outputs)))
    program = dictionary._program
    return pin(TermSpace(program, window, np.empty(len(program)), np.empty(len(dictionary.names))))


@pinned
def _extend(own: OwnTerms, space: TermSpace, steps: Ints, values: Floats, extended: Floats) -> None:
    window, now, channels = space.window, len(own.steps), values.shape[1]
    for row in range(len(steps)):
        window[:] = math.nan
        for channel in range(channels):
            extended[row, channel] = window[now, channel] = values[row, channel]
        for kept in range(now):
            lag, is_last = steps[row] - own.steps[kept], kept == now - 1
            own.steps[kept] = steps[row] if is_last else own.steps[kept + 1]
            for channel in range(channels):
                if 0 < lag <= now:
                    window[now - lag, channel] = own.values[kept, channel]
                own.values[kept, channel] = values[row, channel] if is_last else own.values[kept + 1, channel]
        evaluate_row(space.program, window, now, space.registers, space.terms)
        for place, term in enumerate(own.terms):
            usable = term != UNUSED and abs(space.terms[term]) < LARGEST_TERM
            extended[row, channels + place] = space.terms[term] if usable else math.nan


def evaluate_terms(dictionary: Dictionary, steps: Ints, values: Floats) -> Floats:
    """The terms of each row, with no lag reaching across a gap."""
    places = np.minimum(np.diff(steps, prepend=steps[0]), dictionary.max_lag + 1).cumsum()
    grid, inputs = np.full((places[-1] + 1, values.shape[1]), np.nan), len(dictionary.inputs)
    grid[places] = values
    terms = dictionary.evaluate(grid[:, :inputs], grid[:, inputs:])[places]
    return np.where(np.abs(terms) < LARGEST_TERM, terms, np.nan)


@lru_cache(maxsize=64)
def _special(dictionary: Dictionary) -> frozenset[int]:
    """The hinges already stand for a curve."""
    return frozenset(
        term
        for term, tree in enumerate(dictionary._trees)
        if not (term in dictionary._curves or (isinstance(tree, Read) and tree.lag <= LAGS))
    )
