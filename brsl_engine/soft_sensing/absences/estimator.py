"""Run rows whose missing inputs are estimated. An output whose equation reads an estimate learns nothing."""

from collections.abc import Mapping
from copy import copy
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.results import Steps
from brsl_engine.soft_sensing.absences.costs import ERROR_VARIANCE, Costs, charge, mark_users, new_costs
from brsl_engine.soft_sensing.absences.estimates import (
    DOUBT,
    LAST_STEP,
    USUAL,
    InputStatistics,
    fill_inputs,
    new_statistics,
)
from brsl_engine.soft_sensing.block import Block, joined
from brsl_engine.soft_sensing.constants import MOST_CARRY, SLOPE_STEPS
from brsl_engine.soft_sensing.lag_buffer import NEVER
from brsl_engine.soft_sensing.model_format import like_stored
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.soft_sensing.runner import Runner
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_rows
from brsl_engine.terms.expression import reads_of


class InputReads:
    """Which inputs a dictionary reads, and at which lags. Other inputs are not estimated."""

    def __init__(self, dictionary: Dictionary) -> None:
        channels = {channel for channel, _ in dictionary.reads}
        self.names = [name for name in dictionary.inputs if name in channels]
        self.columns = np.array([dictionary.inputs.index(name) for name in self.names], np.int64)
        self.lags = max((lag for channel, lag in dictionary.reads if channel in self.names), default=0)
        self.turns = np.array([dictionary.angles.get(name, 0.0) for name in self.names])
        self.by_term = {
            term: [(self.names.index(name), lag) for name, lag in reads_of(tree) if name in self.names]
            for term, tree in zip(dictionary.names, dictionary._trees, strict=True)
        }
        self.work = np.empty((len(self.names) + 2, len(self.names)))  # compiled code leaves nothing here


_input_reads = lru_cache(maxsize=64)(InputReads)


class Estimator:
    def __init__(self, dictionary: Dictionary) -> None:
        self._reads = reads = _input_reads(dictionary)
        self._known = new_statistics(len(reads.names))
        self._costs = new_costs(len(dictionary.outputs), len(reads.names), reads.lags)
        self._recent = np.zeros((3, reads.lags, len(reads.names)))  # what `fill_inputs` said of the last rows
        self._slopes_until = NEVER

    def run(self, runner: Runner, block: Block) -> Steps:
        given = len(block.steps)
        block, real = self._with_skipped_rows(block)
        values, about, estimated = self._fill(block.inputs, block.steps, block.learnable())
        if estimated:
            steps = self._run_estimated(runner, block, values, about)
        else:
            steps = runner.run(block)
            self._costs.last_error[:, ERROR_VARIANCE] = 0.0
        if real is None:
            return steps
        places = dict(zip(real.tolist(), range(given), strict=True))
        equations = [(places[row], equation) for row, equation in steps.equations]
        status, mean, sd, lower, upper = steps[:5]
        return Steps(status[real], mean[real], sd[real], lower[real], upper[real], steps.changes, equations)

    def begin_row(self, runner: Runner, row: OneRow) -> bool:
        lacks_lags = self._reads.lags and (
            self.has_lagged_estimates or self._known.counts.item(LAST_STEP) != row.step - 1
        )
        if lacks_lags or not runner.begin_row(row):
            return False
        self._fill(row.inputs, row.steps, row.learn)
        self._costs.last_error[:, ERROR_VARIANCE] = 0.0
        return True

    def _fill(self, inputs: Floats, steps: Ints, learn: Flags) -> tuple[Floats, Floats, bool]:
        """The inputs that are read, with estimates in their gaps, and what `fill_inputs` says of them."""
        reads, count = self._reads, len(steps)
        values = inputs.take(reads.columns, 1)
        about = np.empty((3, reads.lags + count, len(reads.names)))
        about[:, : reads.lags] = self._recent
        estimated = fill_inputs(self._known, reads.turns, values, steps, learn, reads.work, about)
        self._recent = about[:, count:].copy()
        return values, about, estimated

    @property
    def has_lagged_estimates(self) -> bool:
        return bool(np.count_nonzero(self._recent[DOUBT]))

    def fork(self) -> Self:
        twin = copy(self)
        twin._known = InputStatistics._make(array.copy() for array in self._known)
        twin._costs = Costs._make(array.copy() for array in self._costs)
        return twin

    def forget_history(self) -> None:
        self._recent[:], self._known.last[:], self._costs.last_error[:] = 0.0, np.nan, 0.0
        self._slopes_until = self._known.counts[LAST_STEP] = NEVER

    def saved(self) -> dict[str, NDArray[Any]]:
        arrays = self._known._asdict() | self._costs._asdict()
        arrays |= {"recent": self._recent, "slopes_until": np.array([self._slopes_until], np.int64)}
        return {f"estimates.{name}": array for name, array in arrays.items()}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        *stored, self._recent, until = like_stored(self.saved(), arrays)
        self._known = InputStatistics._make(stored[: len(self._known)])
        self._costs, self._slopes_until = Costs._make(stored[len(self._known) :]), int(until[0])

    def _with_skipped_rows(self, block: Block) -> tuple[Block, Ints | None]:
        """Add a blank row for each skipped step that a lag reads. Also return where the real rows are."""
        steps, counts, lags = block.steps, self._known.counts, self._reads.lags
        before = steps.item(0) - 1 if counts[LAST_STEP] == NEVER else counts.item(LAST_STEP)
        if not lags or steps.item(-1) - before == len(steps):
            return block, None
        blanks = np.minimum(np.diff(steps, prepend=before) - 1, lags)
        real = np.arange(len(steps)) + blanks.cumsum()
        count = int(real[-1]) + 1

        def spread(rows: NDArray[Any], blank: float) -> NDArray[Any]:
            spread_out = np.full((count, *rows.shape[1:]), blank, rows.dtype)
            spread_out[real] = rows
            return spread_out

        padded = Block(
            spread(block.inputs, np.nan),
            spread(block.outputs, np.nan),
            np.repeat(steps - real, blanks + 1) + np.arange(count),
            spread(block.snapshots, False),
            None if block.learn is None else spread(block.learn, True),
            [result._replace(row=int(real[result.row])) for result in block.results],
        )
        return padded, real

    def _run_estimated(self, runner: Runner, block: Block, values: Floats, about: Floats) -> Steps:
        """In parts, each of which ends before a row that needs the slopes looked at again."""
        lags, count, parts = self._reads.lags, len(block.steps), []
        doubts = np.concatenate([[0], about[DOUBT].any(1).cumsum()])
        affected = np.flatnonzero(doubts[lags + 1 :] > doubts[:count])
        affected_steps, filled = block.steps[affected], block.inputs.copy()
        filled[:, self._reads.columns] = values
        start = 0
        while start < count:
            step, following = block.steps.item(start), int(affected.searchsorted(start))
            if (
                start in affected[following : following + 1]
                and step >= self._slopes_until
                and runner.calibrated
            ):
                self._look_at_slopes(runner, filled[start], about[USUAL, lags + start], step)
            following = int(affected_steps.searchsorted(max(self._slopes_until, step + 1)))
            stop = int(affected[following]) if following < len(affected) else count
            part = block.part(start, stop)
            if step < self._slopes_until:
                steps = self._run_part(runner, part._replace(inputs=filled[start:stop]), about, lags + start)
            else:  # nothing here is missing, or there is no equation yet to say what it would cost
                steps = runner.run(part)
                self._costs.last_error[:, ERROR_VARIANCE] = 0.0
            parts.append(steps)
            start = stop
        return joined(parts)

    def _run_part(self, runner: Runner, part: Block, about: Floats, first: int) -> Steps:
        estimated: Flags = np.zeros(part.outputs.shape, np.bool_)
        mark_users(self._costs, about, first, estimated)
        steps = runner.run(part._replace(estimated=estimated))
        prompt = part.learnable()[:, None] & (np.array(runner.delays) == 0)
        forecast, turns = np.array(steps[1:5]), runner.sensor.buffer.table.tracks["turn"].copy()
        measured = np.where(prompt, part.outputs, np.nan)
        charge(self._costs, about, first, estimated, part.steps, measured, turns, forecast)
        return steps._replace(mean=forecast[0], sd=forecast[1], lower=forecast[2], upper=forecast[3])

    def _look_at_slopes(self, runner: Runner, inputs: Floats, usual: Floats, step: int) -> None:
        """Move each value that the next row reads by its usual spread, each way, and see what follows."""
        sensor, dictionary, reads, costs = runner.sensor, runner.dictionary, self._reads, self._costs
        buffer, depth = sensor.buffer, dictionary.max_lag
        window = np.full((depth + 1, buffer.table.values.shape[1]), np.nan)
        past = buffer.table.values[max(buffer.rows - depth, 0) : buffer.rows]
        window[depth - len(past) : depth], window[depth, : len(inputs)] = past, inputs
        tracks = buffer.table.tracks
        sizes = np.concatenate([np.zeros(len(inputs)), np.sqrt(tracks["change_variance"])])
        sizes[reads.columns] = usual
        channels = dictionary.inputs + dictionary.outputs
        cells = sorted((channels.index(channel), lag) for channel, lag in dictionary.reads)

        def terms_with(column: int, lag: int, move: float) -> Floats:
            moved = window.copy()
            moved[depth - lag, column] += move
            return evaluate_rows(dictionary._program, moved, depth, 1, len(dictionary.names))

        moved = [terms_with(column, lag, way * sizes[column]) for column, lag in cells for way in (1, -1)]
        means = sensor.respond(np.vstack([*moved, terms_with(0, 0, 0.0)]))
        with np.errstate(all="ignore"):
            up, down = means[:-1:2] - means[-1], means[-1] - means[1::2]
            up, down = np.where(np.isnan(up), down, up), np.where(np.isnan(down), up, down)
            # A root mean square, so that the two sides of a peak do not cancel.
            slopes = np.copysign(np.hypot(up, down), up + down) / np.sqrt(2)
            slopes /= sizes[[column for column, _ in cells], None]
        slopes[~np.isfinite(slopes)] = 0.0

        costs.carry[:], costs.uses[:] = 0.0, False
        for (column, lag), slope in zip(cells, slopes, strict=True):
            if column < len(inputs):
                costs.slopes[:, reads.names.index(channels[column]), lag] = slope
            else:
                costs.carry[column - len(inputs)] += slope[column - len(inputs)]
        costs.carry[:] = costs.carry.clip(0.0, MOST_CARRY)
        age = np.maximum(step - tracks["newest"], tracks["delay"] + tracks["spacing"] / 2)
        costs.wait[:] = np.where(tracks["delay"] > 0, age, 0.0)
        for output, equation in enumerate(sensor.equation().outputs):
            for term in equation.terms:
                for place, lag in reads.by_term[term.term]:
                    costs.uses[output, place, lag] = True
        self._slopes_until = step + (SLOPE_STEPS if np.isfinite(means[-1]).all() else 1)
