"""An output's long memory, moved to other terms.

Its sums are linear in the columns. A term that was there keeps its own. A new one is taken to have been
what the old terms make of it on the rows that both learners hold; for a rescaled product, that is exact.
"""

import math

import numpy as np

from brsl_engine.memory.knots import evaluate, hats, positions, spanning
from brsl_engine.memory.long_memory import LongMemory
from brsl_engine.memory.new_rows import fill_design
from brsl_engine.numerics.compiling import Flags, Floats
from brsl_engine.soft_sensing.edits.lineage import Lineage

EXACT = 1e-4  # of a column's spread: what single precision may leave of an exact combination
GUESS_RIDGE = 0.01  # per row; a guess from a few hundred rows must hold at loads that they did not see
DISTRUST = 4.0  # the power of the variance ratio; a guess errs in one way for long, which noise does not
PRIOR_STEPS = 3  # for the priors of new terms to find their strength


def inherit_memory(
    heir: LongMemory,
    old: LongMemory,
    units: Lineage,
    pairs: tuple[Floats, Floats],
    rows: Floats,
    weight: Floats,
) -> bool:
    """Say whether `rows`, the heir's latest, had to be taken in because they tell of something new.

    `units` is from the old standardised columns to the heir's, and `pairs` has the same rows in both.
    """
    carry, basis = np.zeros((old.size, heir.size)), _basis(old)
    carry[0, 0], (carry[-1, -1], carry[0, -1]) = 1.0, (units.gain[heir.at], units.offset[heir.at])
    precision, gain = heir.kept.precision[heir.output], units.gain[heir.at]
    for place, term in enumerate(heir.terms.tolist()):
        for source in np.flatnonzero(old.terms == units.source[term]).tolist():
            carry[[0, 1 + source], 1 + place] = units.offset[term], units.gain[term]
            precision[place] = old.kept.precision[old.output, source]
    for curve, term in enumerate(heir.recall.curves.tolist()):
        for source in np.flatnonzero(old.recall.curves == units.source[term]).tolist():
            knots = units.offset[term] + units.gain[term] * positions(old.grid[source], old.knots)
            heir._move_knots(curve, spanning(knots[0], knots[-1], heir.knots))
            carry[_knots_of(old, source), _knots_of(heir, curve)] = hats(knots, heir.grid[curve], heir.knots)
            heir.kept.smoothness[heir.output, curve] = old.kept.smoothness[old.output, source]

    share, exact = 1.0, True
    if (new := ~carry.any(0)).any():
        before, design = _design(old, pairs[0]), _design(heir, pairs[1])
        guess, exact = _guess(before @ basis, design[:, new])
        carry[:, new] = basis @ guess
        if not exact:
            # Old rows are the noisier for what the new terms explain, and count for that much less.
            share = math.exp(
                DISTRUST * min(_unexplained(heir, design) - _unexplained(heir, before @ carry), 0.0)
            )
    moments = share * (carry.T @ old.sums.moments @ carry)
    heir.sums.moments[:] = (moments + moments.T) / 2
    if exact:
        heir._keep()
    else:
        heir._add(rows, weight, max(1 - len(rows) / old.rows, 0.0))
    usual = heir.kept.usual_square
    usual[heir.output] = max(usual[heir.output], share * gain**2 * old.kept.usual_square[old.output])
    heir.kept.strange[heir.output] = old.kept.strange[old.output]
    for _ in range(PRIOR_STEPS):
        heir._refit()
    return not exact


def follow_same_terms(heir: LongMemory, old: LongMemory, units: Lineage, needed: Flags) -> None:
    """Where there are more terms than places: first those `needed`, then those that had one."""
    rank = np.zeros(len(needed))
    rank[heir.terms] = 1
    rank[np.isin(units.source[: len(needed)], old.terms)] = 2
    rank[needed], rank[heir.recall.curves] = 3, -1
    chosen = np.sort(np.argsort(-rank, kind="stable")[: len(heir.terms)])
    if not np.array_equal(chosen, heir.terms):
        heir.terms[:], heir.kept.precision[heir.output] = chosen, 1.0


def inherit_shapes(heir: LongMemory, old: LongMemory, units: Lineage) -> None:
    """After `inherit_memory`, which gives each curve its old span."""
    for curve, term in enumerate(heir.recall.curves.tolist()):
        for source in np.flatnonzero(old.recall.curves == units.source[term]).tolist():
            knots = (positions(heir.grid[curve], heir.knots) - units.offset[term]) / units.gain[term]
            shape = evaluate(old.recall.shapes[old.output, source], old.grid[source], knots)
            heir.recall.shapes[heir.output, curve] = units.gain[heir.at] * shape


def _knots_of(memory: LongMemory, curve: int) -> slice:
    first = 1 + len(memory.terms) + curve * memory.knots
    return slice(first, first + memory.knots)


def _basis(memory: LongMemory) -> Floats:
    """From its columns to 1, its plain terms and each curve's channel."""
    plain = 1 + len(memory.terms)
    basis = np.zeros((memory.size, plain + len(memory.grid)))
    basis[:plain, :plain] = np.eye(plain)
    for curve, grid in enumerate(memory.grid):
        basis[_knots_of(memory, curve), plain + curve] = positions(grid, memory.knots)
    return basis


def _guess(known: Floats, wanted: Floats) -> tuple[Floats, bool]:
    """Weights on `known`, whose first column is 1, for each column wanted; and whether all are exact."""
    centre, spread = known[:, 1:].mean(0), known[:, 1:].std(0)
    spread[spread < EXACT] = math.inf
    level, design = wanted.mean(0), (known[:, 1:] - centre) / spread
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    parts = left.T @ (wanted - level)

    def fitted(ridge: float) -> Floats:
        return np.asarray(right.T @ (parts * (sizes / (sizes**2 + ridge * len(known)))[:, None]))

    tight = fitted(EXACT**3)
    exact = (wanted - level - design @ tight).std(0) <= EXACT * wanted.std(0)
    exact &= len(known) > 2 * known.shape[1]
    weights = np.where(exact, tight, fitted(GUESS_RIDGE)) / spread[:, None]
    return np.vstack([level - centre @ weights, weights]), bool(exact.all())


def _design(memory: LongMemory, rows: Floats) -> Floats:
    design, curves = np.empty((len(rows), memory.size)), memory.recall.curves
    fill_design(rows, np.ones(len(rows)), memory.at, memory.terms, curves, memory.grid, memory.knots, design)
    return design


def _unexplained(memory: LongMemory, design: Floats) -> float:
    """By all of its terms, had it only these rows. Its sums are overwritten."""
    memory.sums.moments[:] = design.T @ design
    memory._keep()
    return memory.unexplained(np.ones(len(memory.signs), np.bool_))
