"""Take a block of rows: straight to the learner where they can go, and else through the soft sensor."""

from bisect import bisect_right
from collections.abc import Collection, Mapping
from copy import copy
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from brsl_engine.learner import Learner
from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.results import Change, Steps
from brsl_engine.soft_sensing.angle_learner import AngleLearner, for_outputs
from brsl_engine.soft_sensing.block import Block, joined, net_changes, put, unpredicted
from brsl_engine.soft_sensing.lag_buffer import ESTIMATED
from brsl_engine.soft_sensing.late_results import HiddenValues, LateResult
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.soft_sensing.soft_sensor import SoftSensor
from brsl_engine.soft_sensing.staleness import Staleness
from brsl_engine.soft_sensing.stand_ins import add_plain_rows
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_into, evaluate_rows


class Runner:
    def __init__(self, dictionary: Dictionary, learner: Learner, delays: list[int]) -> None:
        self.dictionary, self.delays = dictionary, delays
        self.sensor = SoftSensor(dictionary, for_outputs(dictionary, learner), delays)
        self.hidden = HiddenValues(delays)
        self.staleness = Staleness(dictionary, delays, self.sensor.weight_count)

    @property
    def calibrated(self) -> bool:
        return self.sensor.learner.calibrated

    def run(self, block: Block) -> Steps:
        """`block` has at least one row."""
        if self.hidden.waiting:
            block = block._replace(outputs=block.outputs.copy())
            results = [*block.results, *self.hidden.exchange(block.steps, block.outputs)]
            block = block._replace(results=sorted(results, key=lambda result: result.row))
        parts, start = [], 0
        while start < len(block.steps):
            stop = min(start + self.staleness.rows_to_next_start, len(block.steps))
            part, start = block.part(start, stop), stop
            parts.append(self._run_part(part))
            self.staleness.take(self.sensor, part, parts[-1])
        if start > 1:
            self.sensor.buffer.release_spare_rows()
        return joined(parts)

    def _run_part(self, block: Block) -> Steps:
        due: dict[int, list[LateResult]] = {}
        for result in block.results:
            due.setdefault(result.row, []).append(result)
        plain = self._run_plain(block, 0)
        return (
            plain if plain and len(plain.status) == len(block.steps) else self._run_mixed(block, due, plain)
        )

    def begin_row(self, row: OneRow) -> bool:
        """False, and nothing has changed, if the row cannot go straight to the learner."""
        sensor, dictionary, learner = self.sensor, self.dictionary, self.sensor.learner
        if (
            self.hidden.waiting
            or sensor.sampled
            or type(learner) is not Learner
            or not learner._can_begin_row
        ):
            return False
        if dictionary.max_lag:
            buffer = sensor.buffer
            buffer.open_at(row.step, 1)
            if not add_plain_rows(
                buffer.table, buffer.rows, row.inputs, row.outputs, row.steps, 0, row.terms
            ):
                return False
            buffer.rows += 1
        else:
            evaluate_into(dictionary._program, row.inputs, 0, row.registers, row.terms)
        sensor.learner_changed()
        row.targets[:] = row.outputs
        row.is_unfinished |= learner._begin_row(row.block)
        self.staleness.begin_row(row)
        return True

    def finish_row(self, step: int) -> list[Change]:
        changes = cast(Learner, self.sensor.learner)._finish_row(step)
        self.staleness.start_run_if_due(self.sensor)
        return changes

    def fork(self) -> Self:
        """A copy for rows on which nothing is measured and no hidden value falls due."""
        twin = copy(self)
        twin.sensor, twin.staleness = self.sensor.fork(), self.staleness.fork()
        return twin

    def forget_history(self) -> None:
        self.sensor.buffer.clear()
        self.sensor.stale_from = None
        self.hidden.clear()
        self.staleness.forget_history()

    def most_bytes(self, rare: Collection[int]) -> int:
        schedules = min(len(rare) + 1, len(self.delays))
        own = 256 * len(self.delays) + 16 * sum(self.delays)
        own += sum(array.nbytes for array in self.staleness.saved().values())
        return own + self.sensor.most_bytes(rare) + self.sensor.learner._state_bytes(schedules)

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        (header, arrays), learner = self.sensor.saved(), self.sensor.learner
        arrays |= self.hidden.saved() | (learner.saved() if isinstance(learner, AngleLearner) else {})
        arrays |= self.staleness.saved()
        return header | {"blind_runs": True}, arrays | {
            "learner": np.frombuffer(learner.to_bytes(), np.uint8)
        }

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        """All but the learner, which this runner was made with."""
        self.sensor.restore(header, arrays)
        self.hidden.restore(arrays)
        if header["blind_runs"]:  # format 1 kept none
            self.staleness.restore(arrays)
        if isinstance(self.sensor.learner, AngleLearner):
            self.sensor.learner.restore(arrays)

    def _run_plain(self, block: Block, start: int) -> Steps | None:
        """Hand the learner as many rows from `start` as need no soft sensing."""
        sensor, dictionary, stop = self.sensor, self.dictionary, len(block.steps)
        if self.hidden.waiting or sensor.sampled:
            return None
        if dictionary.max_lag:
            buffer, terms = sensor.buffer, np.empty((stop - start, len(dictionary.names)))
            buffer.open_at(block.steps.item(start), len(terms))
            count = add_plain_rows(
                buffer.table, buffer.rows, block.inputs, block.outputs, block.steps, start, terms
            )
            if not count:
                return None
            buffer.rows += count
            terms, stop = terms[:count], start + count
        else:
            terms = evaluate_rows(
                dictionary._program, block.inputs, start, stop - start, len(dictionary.names)
            )
        sensor.learner_changed()
        rows = slice(start, stop)
        targets = block.outputs[rows]
        if block.learn is not None:
            targets = np.where(block.learn[rows, None], targets, np.nan)
        if block.estimated is not None:
            targets = np.where(block.estimated[rows], np.nan, targets)
        return sensor.learner.run(terms, targets, block.steps[rows], block.snapshots[rows])

    def _run_mixed(self, block: Block, due: dict[int, list[LateResult]], plain: Steps | None) -> Steps:
        count = len(block.steps)
        whole = unpredicted(count, len(self.delays))
        measured = np.asarray(np.isfinite(block.outputs).any(1))
        ends = _stretch_ends(block.steps, measured, due)
        start = 0
        while start < count:
            if plain:
                stop = put(whole, start, plain)
            else:
                stop = ends[bisect_right(ends, start)]
                stop = self._run_soft(block, start, stop, due.get(start, []), measured, whole)
            start = stop
            plain = self._run_plain(block, start) if start < count else None
        return whole

    def _run_soft(
        self, block: Block, start: int, stop: int, results: list[LateResult], measured: Flags, whole: Steps
    ) -> int:
        """Take rows of which only the first has late results and only the last has measurements."""
        sensor, step = self.sensor, int(block.steps[start])
        changes: list[Change] = []
        for result in results:
            changes += sensor.take_result(result.step, result.output, result.value)
        if not sensor.catch_up() or changes:
            stop = start + 1
        elif not (self.hidden.waiting or sensor.sampled):
            # Whether a row is plain must not depend on where the block ends, so stop before any that may be.
            stop = max(start + 1, stop - int(measured[stop - 1])) if any(sensor.lags) else start + 1
        predicted = sensor.predict(block.inputs[start:stop], step, whole.status[start:stop])
        if predicted is not None:
            rows = slice(start, stop)
            whole.mean[rows], whole.sd[rows], whole.lower[rows], whole.upper[rows] = predicted
        if block.learn is not None:
            sensor.withhold(~block.learn[start:stop])
        if block.estimated is not None:
            sensor.withhold(block.estimated[start:stop], ESTIMATED)
        last = stop - 1
        wanted = block.snapshots[start:last].nonzero()[0].tolist()
        if wanted and self.calibrated:
            equation = sensor.equation()
            whole.equations.extend((start + row, equation) for row in wanted)
        if measured[last]:
            changes += sensor.take(step + last - start, block.outputs[last])
        if changes:
            whole.changes.extend(net_changes(changes, step + last - start))
        if block.snapshots[last] and self.calibrated:
            whole.equations.append((last, sensor.equation()))
        return stop


def _stretch_ends(steps: Ints, measured: Flags, due: Mapping[int, object]) -> list[int]:
    """Where a stretch of rows that can be predicted together must end."""
    if len(steps) == 1:
        return [1]
    after = np.flatnonzero(measured[:-1] | (np.diff(steps) > 1)) + 1
    return sorted({*after.tolist(), *due, len(steps)})
