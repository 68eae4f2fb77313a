"""The constants of the long memory, each with its reason."""

HORIZON = 3000.0  # rows in which a row's weight falls to 1/e: several load cycles, and less than a season
MOST_TERMS = 72  # that an output remembers; the state grows with the square
NEWS = 0.15  # of the rows remembered: fewer new ones than this are not worth a refit
JITTER = 1e-12  # added to the sums' diagonal; without it, columns that depend on others spoil the root

# Curves
KNOT_BUDGET, FEWEST_KNOTS, MOST_KNOTS = 80, 6, 32  # shared by the curves, to bound the state
GRID_MARGIN = 0.1  # of the range, on a side that it outgrew, so that the knots seldom move
EMPTY_KNOT = 0.02  # rows' worth of weight, under which a knot has been forgotten

# Priors, as precisions for a standardised output. Their strength is learned from the evidence.
LEAST_PRECISION, MOST_PRECISION = 1e-2, 1e6  # from no shrinkage to as good as zero
FIRST_SMOOTHNESS = 30.0  # of a curve's second differences: a bend of a fifth of the output at each knot
LEAST_NOISE = 1e-9  # of the output's variance, so that an exact fit can be inverted

# Robustness
OUTLIER = 4.0  # usual errors, past which a row's weight falls with the square
FAR = 8.0  # a term's standard deviations, past which it falls with the fourth power
NOISE_ROWS = 500.0  # over which the usual error is averaged
STRANGE_WEIGHT = 0.1  # a median weight under this: the rows are nothing like those remembered
PATIENCE = 1000  # strange rows in a run after which they are the plant, and the memory starts again
KEPT_AFTER_CHANGE = 0.05  # enough to hold a curve's shape until the changed plant gets there

# A change of the plant, or a refinement
RECORD_ROWS = 64  # in one stretch of a term's record, at least
RECORD_LAG = 300  # rows; a stretch is recorded as late as can be, so that no change is in its own record
DEPARTED = 1.25  # the long memory's error variance over the new equation's; an unchanged plant gives about 1
UNUSUAL = 2.25  # standard deviations between a coefficient and its record; the reviews have asked more
RESTLESS, MOST_UNUSUAL = 1.25, 8.0  # added to that for each proposal of late, and the most that it comes to
ABSENT = 0.25  # of its present coefficient: a term whose record is larger was there all along
OUTSIDE = 0.05  # of a term's range so far: a value farther beyond it is on new ground
NEW_LOAD = 0.3  # likewise, for a whole stretch: the record starts again there
FEWEST_FAMILIAR = 10  # rows on old ground, to tell a change from a new load
OUT_OF_DATE = 4.0  # past this ratio of error variances, for each recent proposal, it cannot refuse one
WORTH_ADDING = 0.04  # of the log variance left over the long memory: about 3 sd in the slowest filter
WORTH_KEEPING = 0.02  # lower, so that a term near the limit does not flicker
WORTH_A_CURVE = 0.3  # over its plain twin; slighter bends are left to the prediction
CURVE_ROWS = 1500  # with fewer remembered it takes more, as a curve of a slow input can fit mere drift
SURE = 3.0  # standard deviations; a term that the filters hold so far from zero is not pruned
TIDY_ROWS = 256  # between the long memory's own looks at the equation
FEWEST_TO_PRUNE = 500  # rows remembered, before a term's absence from them means much
