"""Changing which terms a bank of filters follows."""

import numpy as np

from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.tracking.constants import STEADY_FILTER, VAGUE
from brsl_engine.tracking.filters import Bank


def restart(bank: Bank, output: int, terms: Ints, spread: Floats, noise: float) -> None:
    """Follow `terms`, unsure of them all. One that then stays idle keeps its coefficient."""
    size, old, held = len(terms), np.zeros(len(spread)), bank.sizes[output]
    start = bank.mean[output, STEADY_FILTER].copy()
    old[bank.terms[output, :held]] = start[1 : held + 1]
    bank.sizes[output], bank.terms[output, :size] = size, terms
    bank.mean[output] = bank.covariance[output] = 0.0
    bank.mean[output, :, : size + 1] = np.append(start[0], old[terms])
    entries = np.arange(size + 1)
    bank.covariance[output][:, entries, entries] = VAGUE / np.append(1.0, spread[terms] ** 2)
    # The first errors are as large as the output itself, and must not pass for outliers.
    at = len(spread) - len(bank.sizes) + output
    bank.innovation_variance[output] = bank.recent_square[output] = max(noise, 10 * spread[at] ** 2 / VAGUE)
