"""Ridge regressions, chosen and scored on stretches of rows that they were not fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
    grams = np.concatenate([parts.sum(0) - parts, parts.sum(0, keepdims=True)])  # last, of all the rows
    choices, least = [(np.array([-1]), 0.0)] * len(targets), np.full(len(targets), np.inf)
    for design in designs:
        used = np.append(np.flatnonzero(design), -1)
        held_gram, held_moments = parts[:, used[:, None], used], parts[:, used[:, None], targets]
        for ridge in RIDGES:
            fitted = _solve(grams[:-1], used, rows * ridge, targets)
            explained = (fitted * (2 * held_moments - held_gram @ fitted)).sum((0, 1))
            losses = np.maximum(grams[-1, targets, targets] - explained, 0.0)
            for target in np.flatnonzero(losses < BETTER * least).tolist():
                least[target], choices[target] = losses[target], (used, rows * ridge)
    weights = np.zeros((FOLDS + 1, features.shape[1], len(targets)))
    for target, (used, penalty) in enumerate(choices):
        used = _needed(features, grams[-1], used, penalty, targets[target], owners)
        weights[:, used, target] = -_solve(grams, used, penalty, targets[target : target + 1])[..., 0]
        weights[:, targets[target], target] = 1.0
    return Regression(weights[-1], np.vstack([features[fold] @ weights[k] for k, fold in enumerate(folds)]))


def _solve(grams: Floats, used: Ints, penalty: float, targets: Ints) -> Floats:
    penalised = grams[:, used[:, None], used] + np.diag(penalty * (used >= 0))
    return np.asarray(np.linalg.solve(penalised, grams[:, used[:, None], targets]), np.float64)


def _needed(features: Floats, gram: Floats, used: Ints, penalty: float, target: int, owners: Ints) -> Ints:
    """An input with no clear effect is left out, or its death or a new season would blind the chart."""
    inverse = np.linalg.inv(gram[used[:, None], used] + np.diag(penalty * (used >= 0)))
    residuals = features[:, target] - features[:, used] @ (inverse @ gram[used, target])
    squares = residuals @ residuals + 1e-300
    carried = min(max(residuals[1:] @ residuals[:-1] / squares, 0.0), 0.9)
    by_chance = squares / len(residuals) * (1 + carried) / (1 - carried)
    while len(inputs := np.unique(owners[used][owners[used] >= 0])):
        fitted, groups = inverse @ gram[used, target], [owners[used] == each for each in inputs]
        gains = [
            fitted[own] @ np.linalg.solve(inverse[own][:, own], fitted[own]) / own.sum() for own in groups
        ]
        if min(gains) > NEEDED_GAIN * by_chance:
            break
        own = groups[int(np.argmin(gains))]
        across = inverse[~own][:, own]
        used, inverse = (
            used[~own],
            inverse[~own][:, ~own] - across @ np.linalg.solve(inverse[own][:, own], across.T),
        )
    return used
