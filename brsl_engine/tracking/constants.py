"""The constants of tracking, each with its reason. Variances are in units of the noise's."""

import numpy as np

# The bank, slowest filter first. Each row is the process noise of the coefficients, and of the
# intercept; and the rate at which the innovation variance, and so the limit for outliers, follows.
SPARSE_MEMORIES = np.array(
    [
        [1e-5, 1e-5, 0.02],
        [3e-4, 3e-4, 0.02],
        [3e-3, 3e-3, 0.04],
        [4e-2, 4e-2, 0.1],
        [1.0, 1.0, 0.25],
        [3e-4, 1.0, 0.25],
    ]
)
STEADY_FILTER = 1  # a restart begins from its coefficients: slow enough to be sure, and still current

# Filters
VAGUE = 1e5  # the variance of a coefficient, per spread of its term, when nothing is known
LEAST_VARIANCE = 1e-14  # an exact plant must not divide by zero
LARGEST_SQUARE = 9.0  # no one row counts as more than three standard deviations
BEHIND = 6.0  # the ratio of mean square errors at which a filter is given up: far beyond chance
AT_REST = 1e-9  # a variance this small has met no noise yet
CALM = 20.0  # no slow estimate of variance stays more than this far above the latest errors

# The mixture
RECALLS = 2  # the long memory's prediction as it is, and moved by its latest errors
OFFSET_RATE = 0.1  # at which it is moved: about ten rows
EAGERNESS = 0.15  # log weight lost for each unit of loss; under Bayes's 0.5, as errors are correlated
LOSS_MEMORY = 0.98  # about 50 rows: enough to tell the filters apart, and soon past an upset
LARGEST_LOSS = 60.0  # so that any filter can come back within a few rows
UNPROVEN_LOSS = 30.0  # the long memory starts with it: errors on the rows that it was fitted to flatter it
WIDTH_STEP = 0.06  # in log width, for each miss; two knots share it
REGIMES = 5  # knots across the output's range, each with its own interval
AT_LIMIT = 1e-5  # of that range: a value so near an end of it is at a limit
BEYOND = 0.05  # of that range: a prediction farther outside it is an extrapolation
WIDEST = 5.0  # standard deviations; past this it is the variance that is wrong
VARIANCE_RATE = 0.05  # 20 rows, so that the interval follows the load
LONG_RUN_RATE = 0.004  # 250 rows, so that a change stands out against it for several reviews
CUSUM_LIMIT = 12.0  # about two errors of three standard deviations
CLEAR = 2.5  # standard deviations from zero; a filter that cannot tell so much has no say in the equation
STRIDE = 16  # an output's rows between chances of a review; the operating point is surveyed at every other

# The operating point
STRIKES_TO_BELIEVE = 3.0  # a term this often out of reach of late has really moved
STRIKE_MEMORY = 0.97  # per survey, so that glitches 1,000 rows apart do not add up
USUAL_STEP = 1.03  # the most that the usual spread moves in one survey, so that no upset becomes usual
LEAST_SPREAD = 0.3  # of the usual spread, so that an idle term is not blown up
IDLE = 0.05  # of the usual spread: a frozen input or a shutdown, which says nothing of what is usual
