"""`method = "paper"`: Algorithm 1 and nothing else."""

from functools import lru_cache

from brsl_engine.algorithm1.row_loop import PaperState, fill_window, new_space, new_state, run_rows
from brsl_engine.learning.calibration import mean_and_sd
from brsl_engine.learning.method import Method, TermBlock
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.numerics.compiling import Floats, Ints

# Scratch arrays are shared by models of one shape: the compiled loop holds the GIL while it uses them.
_shared_space = lru_cache(maxsize=32)(new_space)


class PaperMethod(Method):
    state: PaperState

    def __init__(self, shape: Shape, rules: Rules) -> None:
        super().__init__(shape, rules)
        self.state, self._space = new_state(shape, rules), _shared_space(shape, rules)

    def start(self, rows: Floats, stamps: Ints) -> None:
        scaling = self.state.scaling
        scaling.centre[:], scaling.scale[:] = mean_and_sd(rows)
        self.state.published.spread[:] = scaling.scale
        self._through(
            lambda at: fill_window(self.state, self.rules, self._space, rows, stamps, at), len(rows)
        )

    def advance(self, block: TermBlock, start: int) -> int:
        return self._with_room(lambda at: run_rows(self.state, self.rules, self._space, *block, at), start)
