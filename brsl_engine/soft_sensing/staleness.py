"""Keeps a model's blind runs: starts them in turn, and shows them every row."""

from collections.abc import Mapping
from copy import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.few_rows import filled
from brsl_engine.numerics.pinning import pin
from brsl_engine.results import Steps
from brsl_engine.soft_sensing.blind_runs import AGE, VARIANCE, BlindRuns, BlindSpace, follow
from brsl_engine.soft_sensing.block import Block
from brsl_engine.soft_sensing.constants import BLIND_RUNS, BLIND_STRIDE, LONGEST_GAP, OCTAVES
from brsl_engine.soft_sensing.lag_buffer import NEVER
from brsl_engine.soft_sensing.late_results import learnable_rows
from brsl_engine.soft_sensing.model_format import like_stored
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.soft_sensing.soft_sensor import SoftSensor
from brsl_engine.terms.dictionary import Dictionary

NO_RESULTS = np.zeros((0, 3), np.int64), np.zeros(0)


@lru_cache(maxsize=64)
def _shared_space(dictionary: Dictionary, delayed: tuple[bool, ...]) -> BlindSpace:
    read = {channel for channel, _ in dictionary.reads}
    space = BlindSpace(
        dictionary._program,
        np.array([output in read for output in dictionary.outputs]),
        np.where(delayed, np.cumsum(delayed) - 1, -1).astype(np.int64),
        np.array([dictionary.angles.get(output, 0.0) for output in dictionary.outputs]),
        np.empty(len(dictionary._program)),
        np.empty((2, len(dictionary.names))),
        np.empty(dictionary.max_lag),
        np.empty(BLIND_RUNS),
    )
    return pin(space)


class Staleness:
    def __init__(self, dictionary: Dictionary, delays: list[int], weights: int) -> None:
        outputs, lags, delayed = len(delays), dictionary.max_lag, tuple(delay > 0 for delay in delays)
        ring = sum(delayed), min(learnable_rows(max(delays)), 2 * LONGEST_GAP) + 1
        self._space = _shared_space(dictionary, delayed)
        runs = BlindRuns(
            np.zeros((BLIND_RUNS, outputs, weights)),
            np.zeros((BLIND_RUNS, outputs)),
            np.zeros((BLIND_RUNS, outputs, lags)),
            np.full((lags + 1, len(dictionary.inputs) + outputs), np.nan),
            np.zeros((outputs, VARIANCE + 1)),
            np.zeros((outputs, OCTAVES, 2)),
            np.zeros((*ring, 4)),
            np.full(ring, NEVER),
        )
        self._rows = self._started = 0
        self._hold(runs)

    def _hold(self, runs: BlindRuns) -> None:
        self._runs, self._pinned_runs = runs, pin(runs)

    @property
    def rows_to_next_start(self) -> int:
        return BLIND_STRIDE - self._rows % BLIND_STRIDE

    @property
    def is_fresh(self) -> bool:
        """Whether every output was measured on the last row."""
        return not any(self._runs.outputs[:, AGE].tolist())

    def take(self, sensor: SoftSensor, block: Block, steps: Steps) -> None:
        """Widen `steps` in place. `block` ends at the next start, if not before."""
        scored = filled(block.outputs.shape, True, np.bool_) if block.estimated is None else ~block.estimated
        if block.learn is not None:
            scored &= block.learn[:, None]
        results = NO_RESULTS
        if block.results:
            places = np.array([result[:3] for result in block.results], np.int64)
            results = places, np.array([result.value for result in block.results], np.float64)
        follow(
            self._pinned_runs,
            self._space,
            block.inputs,
            block.outputs,
            block.steps,
            scored,
            *results,
            *steps[1:5],
        )
        self._rows += len(block.steps)
        self.start_run_if_due(sensor)

    def begin_row(self, row: OneRow) -> None:
        runs, space = self._pinned_runs, self._space
        follow(runs, space, row.inputs, row.outputs, row.steps, row.scored, *NO_RESULTS, *row.planes)
        self._rows += 1
        row.is_unfinished |= self._rows % BLIND_STRIDE == 0

    def start_run_if_due(self, sensor: SoftSensor) -> None:
        if self._rows % BLIND_STRIDE == 0 and sensor.learner.calibrated:
            self._start_run(sensor)

    def fork(self) -> Self:
        twin = copy(self)
        twin._hold(BlindRuns._make(array.copy() for array in self._runs))
        return twin

    def forget_history(self) -> None:
        runs, self._started = self._runs, 0
        runs.ages[:], runs.window[:], runs.outputs[:, AGE], runs.awaited_steps[:] = 0.0, np.nan, 0.0, NEVER

    def saved(self) -> dict[str, NDArray[Any]]:
        arrays = self._runs._asdict() | {"counts": np.array([self._rows, self._started], np.int64)}
        return {f"blind.{name}": array for name, array in arrays.items()}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        *stored, counts = like_stored(self.saved(), arrays)
        self._hold(BlindRuns._make(stored))
        self._rows, self._started = counts.tolist()

    def _start_run(self, sensor: SoftSensor) -> None:
        """Fill the places from the longest lived. After that, each lasts four times the one before."""
        runs, buffer, turn = self._runs, sensor.buffer, self._started - BLIND_RUNS + 1
        run = -turn if turn <= 0 else min(((turn & -turn).bit_length() - 1) // 2, BLIND_RUNS - 1)
        self._started += 1
        runs.predictors[run], runs.ages[run] = sensor.weights(), runs.outputs[:, AGE] + 1
        lags = runs.pasts.shape[2]
        past = buffer.table.values[max(buffer.rows - lags, 0) : buffer.rows, buffer.inputs :]
        runs.pasts[run] = np.nan
        runs.pasts[run, :, lags - len(past) :] = past.T
