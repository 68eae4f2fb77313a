"""The rows that a unit has taken since its last checkpoint, which are far smaller than its state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.pipeline.watchkeeper import screen_rows
from app.rows.aligner import Rows
from brsl_engine import LateResult, Model, Monitor


class Journal:
    """`whole_bytes` is the size of the stored state that it adds to, and `spent_bytes` of the additions."""

    __slots__ = ("_fillers", "_results", "_running", "_steps", "_values", "spent_bytes", "whole_bytes")

    def __init__(self, whole_bytes: int, spent_bytes: int = 0) -> None:
        self.whole_bytes, self.spent_bytes = whole_bytes, spent_bytes
        self._steps, self._values, self._running = bytearray(), bytearray(), bytearray()
        self._fillers: list[int] = []
        self._results: list[LateResult] = []

    def add(self, rows: Rows, running: NDArray[np.bool_] | None) -> bool:
        """False once the state itself is the smaller."""
        if len(self._values) + rows.values.nbytes > self.whole_bytes:
            return False
        first = len(self._steps) // rows.steps.itemsize
        self._steps += rows.steps.tobytes()
        self._values += rows.values.tobytes()
        if running is not None:
            self._running += running.tobytes()
        if rows.sampled is not None:
            self._fillers += (first + np.flatnonzero(~rows.sampled)).tolist()
        for result in rows.results:
            self._results.append(result._replace(row=first + result.row))
        return True

    def saved(self) -> dict[str, NDArray[Any]]:
        return {
            "rows.steps": np.frombuffer(bytes(self._steps), np.int64),
            "rows.values": np.frombuffer(bytes(self._values)),
            "rows.running": np.frombuffer(bytes(self._running), np.bool_),
            "rows.fillers": np.array(self._fillers, np.int64),
            "rows.result_places": np.array([result[:3] for result in self._results], np.int64),
            "rows.result_values": np.array([result.value for result in self._results], np.float64),
        }


def replay(additions: Sequence[Mapping[str, NDArray[Any]]], model: Model, monitor: Monitor | None) -> None:
    """Take saved journals' rows again, in one block. What came of them has been published."""
    steps, values = (
        np.concatenate([each[name] for each in additions]) for name in ("rows.steps", "rows.values")
    )
    if not len(steps):
        return
    (sampled, running), results, first = np.ones((2, len(steps)), np.bool_), [], 0
    for each in additions:
        sampled[first + each["rows.fillers"]] = False
        running[first:][: len(each["rows.running"])] = each["rows.running"]  # none, if it had no `running`
        late = zip(each["rows.result_places"].tolist(), each["rows.result_values"].tolist(), strict=True)
        results += [LateResult(first + row, step, output, value) for (row, step, output), value in late]
        first += len(each["rows.steps"])
    values, inputs = values.reshape(len(steps), -1), len(model.dictionary.inputs)
    rows = Rows(steps, values, values[:, :inputs], values[:, inputs:], sampled, results)
    seen, _ = screen_rows(rows, running, monitor, model.missing_inputs)
    model.run(seen.inputs, seen.outputs, steps, None, seen.results, seen.learn)
