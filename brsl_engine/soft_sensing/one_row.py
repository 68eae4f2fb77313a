"""A live unit's next row, in arrays that thousands of units use in turn.

For a single row, checking, allocating and slicing cost more than the arithmetic. So a model and a monitor
also take an ordinary row in two steps. `_begin_row` runs the compiled loops on these arrays, which gives
the prediction. `_finish_row` does whatever they called for, such as a review, and can wait for a quiet
moment, though not past the next row or a save. Together they give the same bits as `run`.
"""

import numpy as np

from brsl_engine.learning.method import TermBlock
from brsl_engine.numerics.compiling import Floats
from brsl_engine.terms.dictionary import Dictionary


class OneRow:
    """`fill` it with finite values, and read `status`, `forecast` and `departure`."""

    def __init__(self, dictionary: Dictionary) -> None:
        inputs, outputs, terms = len(dictionary.inputs), len(dictionary.outputs), len(dictionary.names)
        self.values = np.empty((1, inputs + outputs))
        self.inputs, self.outputs = self.values[:, :inputs], self.values[:, inputs:]
        self.block = block = TermBlock.of(np.empty((1, terms + outputs)), outputs)
        self.steps, self.status, self.forecast = block.stamps, block.status, block.forecast
        self.terms, self.targets = block.rows[:, :terms], block.rows[:, terms:]
        self.planes = tuple(block.forecast)
        self.departure = np.empty(1)
        self.worth = np.zeros(self.values.shape, np.int8)
        self.learn, self.scored = np.ones(1, np.bool_), np.ones((1, outputs), np.bool_)
        self.registers = np.empty(len(dictionary._program))
        self.step = 0
        self.is_unfinished = False
        """Set by a `_begin_row` that needs its `_finish_row`."""

    def fill(self, step: int, values: Floats) -> None:
        self.step = self.steps[0] = step
        self.values[0], self.departure[0], self.is_unfinished = values, np.nan, False
        self.forecast.fill(np.nan)
