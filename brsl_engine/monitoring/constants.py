"""The constants of monitoring, each with its reason. Residuals are in baseline standard deviations."""

# The baseline
FEWEST_ROWS = 50  # fewer cannot be split into folds and still be fitted
LONGEST_BASELINE = 10_000_000  # rows: months of one-second data
MOST_KEPT_ROWS = 16_384  # bounds a unit's memory; a longer baseline keeps evenly spaced stretches
STRETCH_ROWS = 1024  # several times the slowest smoother
FOLDS = 8  # long enough to be out of sample, and each fit still sees most of the loads
RIDGES = (100.0, 1.0, 1e-1, 1e-2, 1e-4, 1e-6)  # per row, from "no effect" to "no shrinkage"
BETTER = 0.99  # of the error so far: what a richer fit must reach to be taken
NEEDED_GAIN = 2.0  # times what chance explains, for each of its features, to keep an input in a fit
USUALLY_KNOWN = 0.7  # a channel known on a smaller share of rows would cost the others theirs
BULK_TAIL = 0.02  # of a channel's values, at each end, that lie outside its bulk
GLITCH_WIDTHS = 20.0  # of a channel's bulk: a rare value further out is a fault code, not a load

LEAST_NOISE = 1e-4  # of the channel's spread, so that rounding in an exact plant raises nothing
NOISE_BANDS = (0.1, 0.35, 0.65, 0.9)  # shares of the rows, by level, between which the noise is measured
UNEVEN = 2.0  # the ratio of those spreads that chance does not explain
QUIETEST = 0.5  # of the whole spread; where a plant is quieter, as at rest, the fit's own error is not
LEAST_EIGENVALUE = 1e-4  # of the innovations' correlation, for outputs that copy each other

# Features
LAGS = 2  # enough for a second-order response
FILTER_ROWS = (4.0, 16.0, 64.0)  # the inputs' low-pass filters, which mix into any lag in this span
KNOT_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # where an input's effect may bend
MOST_OWN_TERMS = 32  # of the dictionary's products and functions; more than several equations hold
UNKNOWN = 4.0  # spreads: how far off the mean a missing value is taken to be
COLD = 30.0  # spreads: how far from its running state a plant may be after a pause
SETTLED_DOUBT = 0.05  # spreads: a feature that is usually more doubtful is not worth its tolerance
FARTHEST = 1e6  # spreads; values are cut here, so that a fault code leaves the filters in time

# Charts
SMOOTHER_ROWS = (4.0, 16.0, 64.0, 4.0, 32.0)  # a slower one finds little but the seasons
MEAN_SMOOTHERS = 3  # of the residual; the rest are of its square
LARGEST_STEP = 6.0  # no row pulls a smoother harder than this
BURST_SQUARE = 3.0  # for each further output, on top of that step's square: a spike in all at once
SPIKE_ROWS = 1.0 + LAGS  # passed over, as one bad sample spoils that many
SPIKE_RECOVERY = 1 / 16  # rows of that allowance regained on each row
NO_EVIDENCE = 1.0  # a tolerance above this, and not exceeded, says nothing of health either
# A limit is the baseline's largest value times a margin: the first figure, plus the second times
# sqrt(smoother rows / baseline rows), as later values go further beyond a baseline that held few.
LEVEL_MARGIN = (1.3, 7.5)  # levels wander with all that the inputs do not tell
INNOVATION_MARGIN = (1.2, 3.8)  # innovations are nearly independent
POOLED_MARGIN = (1.0, 1.9)  # a sum of many is steadier again
SQUARE_SHARE = 0.75  # of the second figure: the root of a mean square varies less than a mean
# A short baseline has not seen how far the plant wanders. One of SHORT_BASELINE rows adds this much to
# the limits of levels and of innovations, in quadrature; it falls with the square of the rows.
UNSEEN_WANDER = (0.7, 0.5)
SHORT_BASELINE = 700
CHANCE_ALARMS = 2e-8  # for each row and chart on normal noise, under which no limit lies: years at 1 Hz
MISFIT = 0.2  # for each spread beyond where an input ever stayed: a slow chart would see the least bend there
SLOPE_ERRORS = 1.5  # standard errors by which an effect may be wrong beyond the range that showed it
SLOW_ROWS = 64.0  # a smoother of this many is slow to come back
QUICK_DEPARTURE = 10.0  # of its limit: as far as a quick smoother goes, which still tells a large fault
MOST_DEPARTURE = 1.25  # the same for a slow one
HELD_DEPARTURE = 0.5  # the same while a quicker one carries the fault

# Raising and clearing
CALM = 0.8  # of the limit; the gap up to 1 keeps a small fault from chattering
CALM_ROWS = 30  # since it was last beyond the limit, to clear
SMALL_FAULT_CALM_ROWS = 150  # for one that never reached OWN_FAULT, and so dips under the limit by chance
RELAPSE_ROWS = 512  # a fault that returns this soon had not gone, and needs twice the calm next time
MOST_CALM_ROWS = 1920  # however often it has returned
HIDDEN_PACE = 16  # rows at a load where the fault would not show count as one row of calm
HARMLESS_ROWS = 256  # of calm, after which a set point's new value is taken to have no effect
SETTLED_ROWS = 256  # with no further output drawn in, after which one that is has a fault of its own
OWN_FAULT = 2.0  # of the limit: a fault beyond doubt, as such an output must have

# Diagnosis
RECENT_ROWS = 256  # kept to date a fault and to find what moved
FIRST_REVIEW_ROWS = 32  # after a raise; the wait then doubles, up to RECENT_ROWS
MOST_TERMS = 12  # in the baseline's equation, as in a default support
CURVE_KNOTS = 9  # enough for a curve's gain
FEWEST_FAULT_ROWS = 16  # from which to tell what moved
AMOUNT_ROWS = 64  # the latest, so that the amount follows a drift
MOST_CELLS = 4_000_000  # of rows times terms, to choose them from
CLEARLY = 5.0  # standard errors, as many terms are tried, and often
NOTABLY = 0.1  # of a coefficient: a smaller move is not worth naming
NEWS = 0.5  # of the amount last published: a smaller change is no update

# Sensors
FEWEST_BAD_ROWS = 12  # flat or missing; anything shorter is a hiccup
RUN_MARGIN = 3  # times the baseline's longest run; runs are about exponential, so chance is e^-10 or less
MOSTLY_FLAT = 0.8  # the share of repeats that marks a set point or a state
FEWEST_LEVELS = 5  # distinct values; fewer make a state, such as on and off
NEAR_LIMIT = 0.1  # of a channel's range: where a plateau is its limit
PLATEAU_ROWS = 6  # equal values in a row
FREAK_RUN = 10  # times the next longest: such a run in the baseline was itself a fault
GOOD_ROWS = 3  # of good values, to clear; one stray sample is no repair
