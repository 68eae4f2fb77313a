"""The constants of the reviews, each with its reason. Odds are natural logarithms."""

import numpy as np

# Algorithm 1, as the reviews run it
FIRST_STEPS = 12  # on the calibration window: enough at this damping
PROPOSAL_DAMPING = 0.8  # the paper method's 0.2 is for a step on every row
TERM_COST = 4.0  # prior odds against each of its candidates

# The drift model
# Random-walk variances for each row, over the noise variance. A drift level is an index into them.
PROCESS_NOISES = np.array([1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0])
USUAL_DRIFT_LEVEL = 2  # a memory of about 30 rows, from which the others are a few steps
COEFFICIENT_VARIANCE = 0.25  # the prior's, for a standardised term and output: a few terms share the whole
SLOW = 0.02  # the variance of a term's steps, over its own, under which a window holds few distinct values
FARTHEST_ORIGIN = 10.0  # spreads; a term measured from farther off is just a second intercept
NEIGHBOURS = 6  # rows on each side, whose errors show a burst
ROOT_OF_NORMAL = 0.822  # the mean of sqrt(|z|), a measure of noise that spikes hardly move

# The searches
WEAKEST = 2  # terms whose removal is tried at each move; with two additions, they fill four lanes
MOST_STEPS = 24  # of a stepwise search: twice the default support
MEMBER_COST = 1.0  # odds against a jump in a term that is already there

# Judging
FEWEST_SIDE_ROWS = 20  # on either side of an onset; anything shorter is a burst
AMPLE_ROWS = 60  # enough to judge a full support on their own
WORTH_A_LOOK = 9.0  # log likelihood ratio of the best single jump; chance alone gives about 6
JUMPED = 7.0  # odds over no jump: about 1,000 to 1, as there are hundreds of reviews between changes
DECISIVE = 5.0  # odds over the best explanation without the term
DECISIVE_IF_GRADUAL = 10.0  # with no onset, drift is the likelier cause
SLIGHT = 0.01  # of the output's spread: a smaller effect is not worth an event
UPHEAVAL = 4.0  # the ratio of noise variances across an onset, past which the sides cannot be compared
TWINS = 0.99  # the correlation at which two terms count as one
EXCITED = 0.2  # of its usual spread: how much a term must move to be judged
FADED_REVIEWS = 4  # in a row at which a term was surely without effect; their rows overlap

# Settling on the first support
CLEAR_LEAD = 2.0  # odds over the nearest rival, for the support to be announced early
SLOW_TERM_WINDOWS = 4  # of rows in all, to judge terms that move slowly
PATIENT_WINDOWS = 4  # after calibration: the longest wait for a clear lead
MOST_WINDOWS = 6  # after calibration: the longest wait of all
