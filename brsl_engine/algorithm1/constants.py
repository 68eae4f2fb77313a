"""The paper leaves these values open. Its symbol for each comes first in the comment."""

SCORE_TO_ENTER = 3.0  # theta_on: three standard deviations, which noise rarely reaches
SCORE_TO_STAY = 2.0  # theta_off: lower, so that a term near the limit does not flicker
DAMPING = 0.2  # kappa, for a step on every row: the shrinkage follows over about five rows
LEAST_PRECISION = 1e-2  # lambda_min: a prior ten times as wide as the output, so no shrinkage
MOST_PRECISION = 1e5  # lambda_max: as good as zero, yet a term can come back
INFORMATION_FLOOR = 1e-6  # epsilon_J: far under any real information, and far over rounding
RESIDUAL_ROWS = 40  # |W|: recent enough to show a new term, and enough to rank the terms
SETTLING_STEPS = 60  # on the calibration window, for the damped shrinkage to converge
LEAST_NOISE = 1e-9  # the variance of a standardised output, so that an exact fit can be inverted
EPSILON = 1e-12  # keeps a ratio finite
