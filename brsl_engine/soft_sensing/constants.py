"""The constants of soft sensing, each with its reason."""

# The lag buffer
LONGEST_GAP = 4096  # rows without a measurement that are followed one by one; it bounds the state
SPARE_ROWS = 32  # so that a live model copies its buffer rarely
MARGIN = 2.0  # a stand-in may leave the measured range by this many times its width
PATTERN_MEMORY = 64  # measurements over which spacing and the like are averaged
ROLLS_PER_ROW = 64  # on average, which bounds a row's cost; a longer delay is rolled every few rows

# Telling how an output is measured
FEWEST_SEPARATE = 6  # measurements, none adjacent, that mark an output as sampled
FEWEST_MIXED = 16  # the same where some are adjacent, which takes longer to be sure of
SAMPLED_SHARE = 0.2  # with fewer clean measurements than this, too few could teach its own lags
RARE_SHARE = 0.5  # with fewer clean measurements than this, stand-ins are the rule
PROMPT_SPACING = 2.0  # rows between measurements, from which most of an output's lags are stand-ins

# Choosing a sampled output's pole
TRIAL_BYTES = 2**21  # of state, for the results that wait for the choice
FEWEST_TRIALS = 30  # results; fewer cannot tell the poles apart

# Intervals
FIRST_WIDTH = 1.959964  # standard deviations, until results show otherwise
WIDTH_STEP = 0.05  # in log width, for each miss
WIDEST = 6.0  # standard deviations; errors built up from stand-ins have long tails
NEGLIGIBLE_RESPONSE = 1e-3  # an impulse response below this is over
EXPLODED = 1e6  # one above this is an unstable model's, and is followed no further
OFFSET_ROWS = 50  # the model's offset is taken to be as uncertain as a mean of this many rows
DOUBT = 0.25  # another output's stand-in matters once it adds this share to the variance
# Rare results cannot tell the analyser's own noise, which is there on every row, from error that
# builds up between them. This share of the usual variance at a result is taken to be the former.
UNSEEN_NOISE = 0.3
PRIOR_RESULTS = 3  # the weight of the model's own variance, so that the first result does not set the scale
SCALE_MEMORY = 50  # results, which gives the scale to about a tenth
BLEND_MEMORY = 200  # results; how far to trust the model is harder to tell than the scale
LARGEST_SCORE = 16.0  # in units of the mean square score, so that a spike cannot blow the interval up

# Blind runs
BLIND_STRIDE = 128  # rows between two starts; each costs a pause of the compiled loop
BLIND_RUNS = 4  # at one time; the longest lasts 64 strides
OCTAVES = 14  # of age, which covers the longest
BLIND_MEMORY = 32  # runs over which the loss at one age is averaged
BLIND_CHANCE = 1.0  # variances; an excess of that size is halved
STALE_GROWTH = 1.5  # of the loss in each octave beyond the ages seen; a random walk's is 2
STALE_MARGIN = 2.0  # of that excess: a few runs lose far more than most, and the mean alone covers 91%

# An angle's reference
CLEARLY_CLOSER = 0.25  # of the scatter: two angles must halve the distance that one leaves
MOST_PAIRED = 12  # angles of which every pair is tried

# Estimating a missing input
INPUT_MEMORY = 2000  # complete rows over which the inputs' means and covariances are averaged
FEWEST_INPUT_ROWS = 10  # complete rows before any estimate, and before a spike can be told
LARGEST_DEVIATION = 6.0  # standard deviations, so that a spike cannot spoil the covariances
DIFFERENCING = 0.8  # of the row before is taken off first, or slow inputs would agree by chance
INPUT_RIDGE = 1e-3  # of an input's variance, so that near copies do not get huge opposite weights
SLOPE_STEPS = 32  # for which the outputs' slopes on the inputs are taken to hold
MOST_CARRY = 0.999  # of an error, from one row to the next, so that its sum is finite
COST_MEMORY = 20  # results; the error of an estimate follows the load, as the learner's own does
CORRECTION_PRIOR = 10.0  # results that the first figure is worth, against the errors of a real absence
LEAST_COST = 1e-4  # of an estimate's whole variance is left, however much the last error explains

# Channels that are absent from the start
HEAD_START = 10  # rows by which a channel may be behind; also those between two looks while calibrating
IDLE_LOOK = 32  # rows between two looks for a channel that has been left out
PATIENCE = 10  # calibrations for which a successor waits for an input that the model already has
