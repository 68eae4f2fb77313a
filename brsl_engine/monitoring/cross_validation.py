"""Ridge regressions, chosen and scored on stretches of rows that they were not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dposv, dpotrf

from brsl_engine.monitoring.constants import BETTER, FOLDS, NEEDED_GAIN, RIDGES
from brsl_engine.numerics.compiling import Flags, Floats, Ints


class Regression(NamedTuple):
    weights: Floats  # [features, targets]: features @ weights is the residual
    residuals: Floats  # [rows, targets], each from a fit that did not see its fold


def folds_of(rows: int) -> list[slice]:
    return [slice(rows * fold // FOLDS, rows * (fold + 1) // FOLDS) for fold in range(FOLDS)]


def regress(features: Floats, targets: Ints, designs: Sequence[Flags], owners: Ints) -> Regression:
    """For each target, the best design and ridge, less the inputs that it can do without.

    The last feature is 1. `owners` gives the input that each feature reads, or -1.
    """
    folds, rows = folds_of(len(features)), len(features)
    parts = np.array([features[fold].T @ features[fold] for fold in folds])
    whole = parts.sum(0)
    choices, least = [(np.array([-1]), 0.0)] * len(targets), np.full(len(targets), np.inf)
    scores: dict[int, Floats] = {}
    for chain in _chains(designs):
        scores.update(
            zip(chain, _explained(parts, targets, [designs[at] for at in chain], rows), strict=True)
        )
    for at, design in enumerate(designs):
        used = np.append(np.flatnonzero(design), -1)
        for ridge, explained in zip(RIDGES, scores[at], strict=True):
            losses = np.maximum(whole[targets, targets] - explained, 0.0)
            for target in np.flatnonzero(losses < BETTER * least).tolist():
                least[target], choices[target] = losses[target], (used, rows * ridge)
    weights = np.zeros((FOLDS + 1, features.shape[1], len(targets)))
    for target, (used, penalty) in enumerate(choices):
        used = _needed(features, whole, used, penalty, targets[target], owners)
        grams, moments = (_without_each(parts, used, columns) for columns in (used, targets[[target]]))
        weights[:, used, target] = -_solve(grams, moments, penalty)[..., 0]
        weights[:, targets[target], target] = 1.0
    return Regression(weights[-1], np.vstack([features[fold] @ weights[k] for k, fold in enumerate(folds)]))


def _chains(designs: Sequence[Flags]) -> list[list[int]]:
    """In a chain, each design has all the features of the one before."""
    chains: list[list[int]] = []
    for at, design in enumerate(designs):
        if chain := next((each for each in chains if design[designs[each[-1]]].all()), None):
            chain.append(at)
        else:
            chains.append([at])
    return chains


def _explained(parts: Floats, targets: Ints, chain: list[Flags], rows: int) -> Floats:
    """[designs, ridges, targets]: the squares explained in folds that were held out.

    With the features in the order in which they join, the last design's Cholesky root holds all the others'.
    """
    joining = np.diff(chain, axis=0, prepend=False).nonzero()[1]
    used = np.append(-1, joining)
    size, within = len(used), np.vstack([np.ones(len(chain)), np.transpose(chain)[joining]]).T[:, None]
    held_grams, held_moments = _among(parts, used, used), _among(parts, targets, used)
    fitted = np.empty((FOLDS, len(RIDGES), len(chain), len(targets), size))
    for gram, moments, own in zip(
        held_grams.sum(0) - held_grams, held_moments.sum(0) - held_moments, fitted, strict=True
    ):
        for ridge, fits in zip(RIDGES, own, strict=True):
            penalised = gram.copy()
            penalised.ravel()[size + 1 :: size + 1] += rows * ridge
            # Transposes are the layout that LAPACK takes without a copy.
            root = dpotrf(penalised.T, lower=True, clean=False, overwrite_a=True)[0]
            np.multiply(dtrsm(1.0, root, moments.T, lower=True).T, within, out=fits)
            flat = fits.reshape(-1, size)
            flat[:] = dtrsm(1.0, root, flat.T, lower=True, trans_a=True, overwrite_b=True).T
    pulled = (fitted.reshape(FOLDS, -1, size) @ held_grams).reshape(fitted.shape)
    explained: Floats = np.einsum("frdti,frdti->drt", fitted, 2 * held_moments[:, None, None] - pulled)
    return explained


def _without_each(parts: Floats, rows: Ints, columns: Ints) -> Floats:
    """The sums of all folds but one, for each fold; and last, those of all."""
    held = _among(parts, rows, columns)
    return np.concatenate([held.sum(0) - held, held.sum(0, keepdims=True)])


def _among(grams: Floats, rows: Ints, columns: Ints) -> Floats:
    return grams.take(rows, -2).take(columns, -1)


def _solve(grams: Floats, moments: Floats, penalty: float) -> Floats:
    """The last feature, which is 1, is not penalised. The penalty on the rest keeps each gram definite."""
    solved, last = np.empty(moments.shape), grams.shape[-1] - 1
    for gram, moment, solution in zip(grams, moments, solved, strict=True):
        penalised = gram.copy()
        penalised.ravel()[: last * (last + 2) : last + 2] += penalty
        # It is symmetric, so its transpose is the layout that LAPACK takes without a copy.
        solution[:] = dposv(penalised.T, moment, lower=True, overwrite_a=True)[1]
    return solved


def _needed(features: Floats, gram: Floats, used: Ints, penalty: float, target: int, owners: Ints) -> Ints:
    """An input with no clear effect is left out, or its death or a new season would blind the chart."""
    inverse = _solve(_among(gram, used, used)[None], np.eye(len(used))[None], penalty)[0]
    weights = np.zeros(len(gram))
    weights[used] = inverse @ gram[used, target]
    residuals = features[:, target] - features @ weights
    squares = residuals @ residuals + 1e-300
    carried = min(max(float(residuals[1:] @ residuals[:-1] / squares), 0.0), 0.9)
    by_chance = squares / len(residuals) * (1 + carried) / (1 - carried)
    groups = [np.flatnonzero(owners[used] == each) for each in np.unique(owners[used]) if each >= 0]
    sizes, kept = np.array([len(group) for group in groups]), np.ones(len(used), np.bool_)
    # Padded to one size, so that all are judged in one call.
    real = np.arange(sizes.max(initial=0)) < sizes[:, None]
    places = np.zeros(real.shape, np.int64)
    places[real] = [place for group in groups for place in group]
    padding = ~(real[:, :, None] & real[:, None, :])
    cells, identity = places[:, :, None] * len(used) + places[:, None, :], np.eye(real.shape[1])
    moments = gram[used, target]
    while len(places):
        fitted = ((inverse @ moments)[places] * real)[..., None]
        blocks = inverse.take(cells)
        np.copyto(blocks, identity, where=padding)
        gains = (fitted * np.linalg.solve(blocks, fitted)).sum((1, 2)) / real.sum(1)
        if gains[least := gains.argmin()] > NEEDED_GAIN * by_chance:
            break
        own, others = places[least, real[least]], np.arange(len(places)) != least
        inverse -= inverse[:, own] @ np.linalg.solve(inverse[own][:, own], inverse[own])
        inverse[own] = inverse[:, own] = kept[own] = 0
        places, real, cells, padding = (each[others] for each in (places, real, cells, padding))
    return used[kept]
