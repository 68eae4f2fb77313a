"""The next row of many units of one model, which is all that live units have at a time."""

from collections.abc import Sequence

import numpy as np

from app.pipeline.prediction_records import CELL_FIELDS, Predictions
from app.pipeline.unit_pipeline import UnitPipeline
from app.rows.aligner import Grid
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.results import MISSING_INPUT
from brsl_engine.soft_sensing.one_row import OneRow


class SingleRows:
    def __init__(self, grid: Grid) -> None:
        self._blueprint, self._row = grid.blueprint, OneRow(grid.blueprint.dictionary)
        self._as_rows = grid.rows_of(self._row.steps, self._row.values)

    def begin(
        self, pipelines: Sequence[UnitPipeline], steps: Ints, values: Floats
    ) -> tuple[list[int], Predictions]:
        """Predict the rows that are whole, running and ordinary. Returns which those were."""
        blueprint, row, as_rows, listed = self._blueprint, self._row, self._as_rows, steps.tolist()
        usable = np.asarray(np.isfinite(values).all(1))
        if blueprint.running:
            usable &= blueprint.running.evaluate(values, False)
        begun, statuses, departures, forecasts = [], [], [], []
        for index in usable.nonzero()[0].tolist():
            row.fill(listed[index], values[index])
            if pipelines[index].begin_row(row, as_rows):
                begun.append(index)
                statuses.append(row.status.item())
                departures.append(row.departure.item())
                forecasts.append(row.forecast.tobytes())
        outputs = blueprint.dictionary.outputs
        cells = np.empty((len(begun), len(outputs), len(CELL_FIELDS)))
        cells[:, :, 0] = values[begun, -len(outputs) :]
        cells[:, :, 1:] = np.frombuffer(b"".join(forecasts)).reshape(-1, 4, len(outputs)).swapaxes(1, 2)
        return begun, Predictions(
            blueprint.name,
            outputs,
            [(pipelines[index].unit, 1) for index in begun],
            [listed[index] * blueprint.spec.period_ms for index in begun],
            bytes(statuses),
            cells,
            np.array(departures) if blueprint.spec.baseline else None,
            # No input is missing, so it is a term that has no value.
            {row: {"missing": []} for row, status in enumerate(statuses) if status == MISSING_INPUT},
        )
