"""Changing which terms a bank of filters follows."""

import numpy as np

from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.tracking.constants import STEADY_FILTER, VAGUE
from brsl_engine.tracking.filters import Bank


def restart(bank: Bank, sparse: Bank, output: int, terms: Ints, spread: Floats, noise: float) -> None:
    """Follow `terms`, unsure of them all. One that then stays idle keeps its coefficient in `sparse`."""
    size, old, held = len(terms), np.zeros(len(spread)), sparse.sizes[output]
    start = sparse.mean[output, STEADY_FILTER].copy()
    old[sparse.terms[output, :held]] = start[1 : held + 1]
    bank.sizes[output], bank.terms[output, :size] = size, terms
    bank.mean[output] = bank.covariance[output] = 0.0
    bank.mean[output, :, : size + 1] = np.append(start[0], old[terms])
    entries = np.arange(size + 1)
    bank.covariance[output][:, entries, entries] = VAGUE / np.append(1.0, spread[terms] ** 2)
    # The first errors are as large as the output itself, and must not pass for outliers.
    at = len(spread) - len(bank.sizes) + output
    bank.innovation_variance[output] = bank.recent_square[output] = max(noise, 10 * spread[at] ** 2 / VAGUE)


def admit(bank: Bank, output: int, wanted: Flags, spread: Floats) -> None:
    """Give each wanted term a place, at the cost of the term that the slowest filter would miss least."""
    terms, missing = bank.terms[output], wanted.copy()
    missing[terms] = False
    for term in missing.nonzero()[0]:
        if wanted[terms].all():
            return
        variances = np.abs(bank.covariance[output, 0].diagonal()[1:]) + 1e-300
        slot = int(
            np.where(wanted[terms], np.inf, np.abs(bank.mean[output, 0, 1:]) / np.sqrt(variances)).argmin()
        )
        terms[slot], entry = term, slot + 1
        for mean, covariance in zip(bank.mean[output], bank.covariance[output], strict=True):
            if covariance[entry, entry] > 0:  # let the others make up for the term that leaves
                line = covariance[entry].copy()
                mean -= line * (mean[entry] / line[entry])
                covariance -= np.outer(line, line) / line[entry]
            mean[entry] = covariance[entry] = covariance[:, entry] = 0.0
            covariance[entry, entry] = VAGUE / spread[term] ** 2
