"""Keep what is published possible: inside an output's range, and an angle inside one turn."""

from collections.abc import Mapping

import numpy as np

from brsl_engine.numerics.compiling import Floats, Ints, entry_point
from brsl_engine.soft_sensing.block import Block
from brsl_engine.terms.dictionary import Dictionary

LOWEST, HIGHEST, TURN = range(3)


def limits_of(dictionary: Dictionary, ranges: Mapping[str, tuple[float, float]]) -> Floats:
    """[outputs, LOWEST to TURN]."""
    limits = np.array([[-np.inf, np.inf, dictionary.angles.get(name, 0.0)] for name in dictionary.outputs])
    for name, ends in ranges.items():
        if name not in dictionary.outputs:
            raise ValueError(
                f"ranges names {name!r}, which is not an output; choose from {', '.join(dictionary.outputs)}"
            )
        if np.shape(ends) != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"the range of {name} is {ends!r}; give (lowest, highest), as in (0, 400)")
        limits[dictionary.outputs.index(name), :TURN] = ends
    return limits


def note_signed_angles(limits: Floats, signed_from: Ints, block: Block) -> None:
    """A measurement clearly below 0 shows that an angle is counted both ways from there."""
    for output in np.flatnonzero(limits[:, TURN]).tolist():
        late = [(result.row, result.value) for result in block.results if result.output == output]
        rows = np.array([*range(len(block.steps)), *(row for row, _ in late)])
        turns = np.array([*block.outputs[:, output], *(value for _, value in late)]) / limits[output, TURN]
        below = block.steps[rows[(turns >= -0.5) & (turns < -0.05)]]
        signed_from[output] = below.min(initial=signed_from[output])


@entry_point
def confine(
    limits: Floats, signed_from: Ints, steps: Ints, mean: Floats, lower: Floats, upper: Floats
) -> None:
    """Move each interval with its prediction, so that it never shrinks to a point, and then cut it.

    An angle's turn is the one about the middle of its range. With no range it starts at 0, or at
    minus half a turn from the step `signed_from`.
    """
    for row in range(len(mean)):
        for output in range(len(limits)):
            lowest, highest, turn = limits[output, LOWEST], limits[output, HIGHEST], limits[output, TURN]
            value = before = mean[row, output]
            if turn:
                middle = 0.0 if steps[row] >= signed_from[output] else turn / 2
                middle = (lowest + highest) / 2 if highest - lowest <= 2 * turn else middle
                value -= turn * np.floor((value - middle) / turn + 0.5)
                if highest - lowest > 0.99 * turn:  # it wraps, and its interval may reach across
                    lowest, highest = value - turn / 2, value + turn / 2
            if not np.isnan(value):
                mean[row, output] = value = min(max(value, lowest), highest)
                lower[row, output] = max(lower[row, output] + (value - before), lowest)
                upper[row, output] = min(upper[row, output] + (value - before), highest)
