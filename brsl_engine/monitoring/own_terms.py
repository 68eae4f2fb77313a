"""The dictionary's terms that the charts' general features lack: products, functions and long lags."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.constants import LAGS, MOST_OWN_TERMS
from brsl_engine.monitoring.features import NEVER
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.expression import Read, reads_of

UNUSED = -1


class OwnTerms(NamedTuple):
    terms: Ints  # those in the baseline's equations; UNUSED after the last
    steps: Ints  # [max_lag]: the latest rows, for the next ones' lags
    values: Floats  # [max_lag, channels]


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


def with_own_terms(own: OwnTerms, dictionary: Dictionary, steps: Ints, values: Floats) -> Floats:
    """The next rows, with a column added for each own term."""
    if not len(own.terms):
        return values
    extra = np.full((len(steps), len(own.terms)), np.nan)
    if own.terms[0] != UNUSED and len(steps):
        kept, used = len(own.steps), own.terms != UNUSED
        all_steps, all_values = np.concatenate([own.steps, steps]), np.concatenate([own.values, values])
        extra[:, used] = evaluate_terms(dictionary, all_steps, all_values)[kept:, own.terms[used]]
        own.steps[:], own.values[:] = all_steps[len(steps) :], all_values[len(steps) :]
    return np.hstack([values, extra])


def evaluate_terms(dictionary: Dictionary, steps: Ints, values: Floats) -> Floats:
    """The terms of each row, with no lag reaching across a gap."""
    places = np.minimum(np.diff(steps, prepend=steps[0]), dictionary.max_lag + 1).cumsum()
    grid, inputs = np.full((places[-1] + 1, values.shape[1]), np.nan), len(dictionary.inputs)
    grid[places] = values
    terms = dictionary.evaluate(grid[:, :inputs], grid[:, inputs:])[places]
    return np.where(np.abs(terms) < 1e100, terms, np.nan)


@lru_cache(maxsize=64)
def _special(dictionary: Dictionary) -> frozenset[int]:
    """The hinges already stand for a curve."""
    return frozenset(
        term
        for term, tree in enumerate(dictionary._trees)
        if not (term in dictionary._curves or (isinstance(tree, Read) and tree.lag <= LAGS))
    )
