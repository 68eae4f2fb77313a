"""The 95% interval, and the feedback that keeps it at 95% whatever the noise."""

import math

from brsl_engine.numerics.compiling import compiled

MEAN, SD, LOWER, UPPER = range(4)  # the planes of a forecast, [4, rows, outputs]
NORMAL_95 = 1.959963984540054
MISS_RATE = 0.05


@compiled
def adapt_width(width: float, missed: bool, step: float, widest: float) -> float:
    """Grow a half-width at a miss and shrink it at a hit, in the ratio that balances at `MISS_RATE`.

    The width is in standard deviations, and `step` is in its logarithm.
    """
    return min(max(width * math.exp(step * (missed - MISS_RATE)), 1.0), widest)
