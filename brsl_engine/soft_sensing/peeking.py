"""Predict the row after one that was fully measured. Nothing stands in for anything, so nothing is copied."""

import numpy as np

from brsl_engine.numerics.compiling import Floats, entry_point
from brsl_engine.numerics.few_rows import has_gaps
from brsl_engine.results import Prediction
from brsl_engine.soft_sensing.absences.partial_fit import PartialFit
from brsl_engine.soft_sensing.intervals import routine
from brsl_engine.soft_sensing.lag_buffer import LagTable
from brsl_engine.soft_sensing.stand_ins import lags_measured, write_row
from brsl_engine.terms.evaluation import COMPLETE, evaluate_row


def peek(fit: PartialFit, inputs: Floats, step: int) -> Prediction | None:
    """None unless the learner's own prediction is all that `fit.run` would give for this one row."""
    runner, sensor, buffer = fit.runner, fit.runner.sensor, fit.runner.sensor.buffer
    is_soft = fit.left_out or runner.hidden.waiting or sensor.sampled or not runner.staleness.is_fresh
    if is_soft or has_gaps(inputs) or (fit.estimator and fit.estimator.has_lagged_estimates):
        return None
    if not runner.dictionary.max_lag or step != buffer.first_step + buffer.rows:
        return None
    buffer.open_at(step, 1)
    terms = np.empty((1, len(runner.dictionary.names)))
    return sensor.learner.predict(terms) if _plain_terms(buffer.table, buffer.rows, inputs, terms) else None


@entry_point
def _plain_terms(table: LagTable, row: int, inputs: Floats, terms: Floats) -> bool:
    """`row` is the spare one after the buffer's last."""
    for output in range(len(table.tracks)):
        if routine(table.tracks[output]) or not lags_measured(table, row, output):
            return False
    write_row(table, row, inputs[0])
    return evaluate_row(table.program, table.values, row, table.scratch.registers, terms[0]) == COMPLETE
