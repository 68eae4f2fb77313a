"""Terms as one flat list of arithmetic steps, which `evaluation` runs once for each row.

Step i writes register i. A part that several terms share is computed once.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from brsl_engine.terms.expression import FUNCTIONS, Apply, Node, Read, reads_of

OPERATORS = ("read", "number", "*", "+", "-", "/", "^", *FUNCTIONS)
READ, NUMBER, MULTIPLY, ADD, SUBTRACT, DIVIDE, POWER, SQRT, LOG, EXP, ABS, TANH, SIN, COS = range(14)
LARGEST_MULTIPLIED_POWER = 16

# READ: left is the channel, right the lag, and the value is (channel - number) / scale.
# NUMBER: the value is number. Otherwise left and right are registers.
# The program ends with one entry for each term, whose left is the register that holds it.
STEP = np.dtype(
    [("operator", "i8"), ("left", "i8"), ("right", "i8"), ("number", "f8"), ("scale", "f8")], align=True
)
Program = NDArray[np.void]


def compile_terms(
    terms: Sequence[Node],
    channels: Sequence[str],
    scaling: Mapping[str, tuple[float, float]],
    angles: Mapping[str, float],
) -> Program:
    compiler = _Compiler(channels, scaling, angles)
    results = [(0, compiler.compute(term), 0, 0.0, 0.0) for term in terms]
    return np.array([*compiler.registers, *results], STEP)


class _Compiler:
    def __init__(
        self, channels: Sequence[str], scaling: Mapping[str, tuple[float, float]], angles: Mapping[str, float]
    ) -> None:
        self._columns = {channel: column for column, channel in enumerate(channels)}
        self._scaling, self._angles = scaling, angles
        self.registers: dict[tuple[int, int, int, float, float], int] = {}

    def compute(self, node: Node) -> int:
        match node:
            case Read(channel, lag):
                return self._step(READ, self._columns[channel], lag, *self._scaling.get(channel, (0.0, 1.0)))
            case Apply("curve", read):
                return self.compute(read)
            case Apply("sin" | "cos" as function, angle) if turn := self._turn_of(angle):
                radians = self.compute(Apply("*", math.tau / turn, angle))
                return self._step(OPERATORS.index(function), radians, radians)
            case Apply("^", base, float(power)) if power in range(1, LARGEST_MULTIPLIED_POWER + 1):
                register = factor = self.compute(base)
                for _ in range(int(power) - 1):
                    register = self._step(MULTIPLY, register, factor)
                return register
            case Apply(operator, left, right):
                first = self.compute(left)
                return self._step(
                    OPERATORS.index(operator), first, first if right is None else self.compute(right)
                )
            case _:
                return self._step(NUMBER, 0, 0, node)

    def _turn_of(self, node: Node) -> float | None:
        """The full turn of the angles that `node` reads, unless a sine or cosine inside it has taken them."""
        if isinstance(node, Read):
            return self._angles.get(node.channel)
        if not isinstance(node, Apply) or node.operator in ("sin", "cos"):
            return None
        turns = {self._turn_of(part) for part in (node.left, node.right) if part is not None} - {None}
        if len(turns) > 1:
            names = sorted({read.channel for read in reads_of(node)} & self._angles.keys())
            raise ValueError(
                f"a term mixes {' and '.join(names)}, whose full turns differ, in one sine or cosine; "
                "give each its own"
            )
        return turns.pop() if turns else None

    def _step(self, operator: int, left: int, right: int, number: float = 0.0, scale: float = 1.0) -> int:
        return self.registers.setdefault((operator, left, right, number, scale), len(self.registers))
