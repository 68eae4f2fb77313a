"""Control charts of the residuals, and the loop that runs them until there is something to say.

Each output has two residuals. Its level is what the inputs alone leave unexplained. Its innovation
also allows for every output's last values, and is whitened against the others' innovations. Inputs
have none: where they go is not the plant's fault.
"""

import math
from typing import NamedTuple

import numpy as np

from brsl_engine.monitoring.constants import (
    BURST_SQUARE,
    CALM,
    CALM_ROWS,
    FILTER_ROWS,
    HARMLESS_ROWS,
    HELD_DEPARTURE,
    HIDDEN_PACE,
    LAGS,
    LARGEST_STEP,
    MEAN_SMOOTHERS,
    MOST_DEPARTURE,
    NO_EVIDENCE,
    NOISE_BANDS,
    OWN_FAULT,
    QUICK_DEPARTURE,
    RECENT_ROWS,
    SETTLED_ROWS,
    SLOW_ROWS,
    SMOOTHER_ROWS,
    SPIKE_RECOVERY,
    SPIKE_ROWS,
)
from brsl_engine.monitoring.features import Featuring, read_features
from brsl_engine.numerics.compiling import Flags, Floats, Ints, Singles, compiled, entry_point, pinned

LEVEL, INNOVATION = 0, 1


class Charts(NamedTuple):
    weights: Singles  # [features, 2 * outputs]: the levels, then the innovations
    charted: Flags  # [2 * outputs]: whether the baseline had the rows to fit it
    low: Floats  # [features]: the baseline's range
    high: Floats
    set_point: Flags  # [inputs]: never moved in the baseline, so its effect is unknown
    # More tolerance, for each spread that an input is beyond that range; and that its slowest filter is.
    slack: Floats  # [2, inputs, 2 * outputs]
    noise: Floats  # [2, 2 * outputs, bands]: levels of the output, and the residual's spread at each
    usual: Floats  # [smoothers, 2 * outputs]: the root mean square in the baseline
    limit: Floats  # [smoothers, 2 * outputs]
    pooled: Floats  # [smoothers, 2]: the same two, for the root of all innovations' squares over their usual
    smoothed: Floats  # [smoothers, 2 * outputs]
    spike_allowance: Floats  # [1]


class Vigil(NamedTuple):
    """What decides when the loop stops. Counts are of rows."""

    standing: Flags  # [outputs]
    drawn_in: Flags  # [outputs]: beyond its limit since the first of those was raised
    share: Floats  # [2, outputs]: each residual's furthest smoother, over its limit
    calm: Ints  # [outputs]
    calm_needed: Ints  # [outputs]
    blind_spot: Floats  # [outputs, 2]: the values between which the standing fault would not show
    patience: Ints  # [1]: the calm that clears a large fault
    review_in: Ints  # [1]: rows until the standing faults are looked at again
    settled: Ints  # [1]
    novel: Ints  # [1]: 1 + calm rows since a set point left its value; 0 while it has not


class Recent(NamedTuple):
    """A ring of the latest rows."""

    steps: Ints
    values: Singles  # [rows, channels], standardised
    levels: Singles  # [rows, outputs]: the level residuals; NaN where they are no evidence
    taken: Ints  # [1]: rows ever added


class ChartSpace(NamedTuple):
    features: Floats
    doubt: Floats
    residuals: Floats
    tolerances: Floats


class Charting(NamedTuple):
    featuring: Featuring
    charts: Charts
    vigil: Vigil
    recent: Recent
    space: ChartSpace


def new_charts(features: int, inputs: int, outputs: int) -> Charts:
    each = (len(SMOOTHER_ROWS), 2 * outputs)
    return Charts(
        weights=np.zeros((features, 2 * outputs), np.float32),
        charted=np.zeros(2 * outputs, np.bool_),
        low=np.zeros(features),
        high=np.zeros(features),
        set_point=np.zeros(inputs, np.bool_),
        slack=np.zeros((2, inputs, 2 * outputs)),
        noise=np.ones((2, 2 * outputs, len(NOISE_BANDS) + 1)),
        usual=np.ones(each),
        limit=np.full(each, np.inf),
        pooled=np.tile([0.0, np.inf], (len(SMOOTHER_ROWS), 1)),
        smoothed=np.zeros(each),
        spike_allowance=np.full(1, SPIKE_ROWS),
    )


def new_vigil(outputs: int) -> Vigil:
    return Vigil(
        standing=np.zeros(outputs, np.bool_),
        drawn_in=np.zeros(outputs, np.bool_),
        share=np.zeros((2, outputs)),
        calm=np.zeros(outputs, np.int64),
        calm_needed=np.zeros(outputs, np.int64),
        blind_spot=np.zeros((outputs, 2)),
        patience=np.full(1, CALM_ROWS),
        review_in=np.zeros(1, np.int64),
        settled=np.zeros(1, np.int64),
        novel=np.zeros(1, np.int64),
    )


def new_recent(channels: int, outputs: int) -> Recent:
    values, levels = (np.zeros((RECENT_ROWS, width), np.float32) for width in (channels, outputs))
    return Recent(np.zeros(RECENT_ROWS, np.int64), values, levels, np.zeros(1, np.int64))


@pinned
def chart_rows(
    state: Charting, steps: Ints, values: Floats, departure: Floats, start: int
) -> tuple[int, bool]:
    """Take rows from `start`. Returns the index of the next, and whether the last needs attention."""
    featuring, charts, vigil, recent, space = state
    for row in range(start, len(steps)):
        read_features(featuring, steps[row], values[row], space.features, space.doubt)
        _find_residuals(charts, featuring.chill[0], space)
        _keep(recent, steps[row], featuring.lagged[0], space.residuals, space.tolerances, charts.charted)
        _allow_for_noise(charts, space)
        judged = smooth(charts, space.residuals, space.tolerances)
        furthest = _measure(charts, vigil.share)
        if _is_novel(charts, vigil, space.features, space.doubt, furthest) or not judged:
            continue
        departure[row] = furthest
        if _needs_attention(charts, vigil, space, furthest, recent.taken[0]):
            return row + 1, True
    return len(steps), False


@entry_point
def smooth_all(charts: Charts, residuals: Floats, tolerances: Floats, trace: Floats) -> None:
    """`trace` is [rows, smoothers, residuals]."""
    for row in range(len(residuals)):
        smooth(charts, residuals[row], tolerances[row])
        for index in range(len(SMOOTHER_ROWS)):
            for k in range(residuals.shape[1]):
                trace[row, index, k] = charts.smoothed[index, k]


@compiled
def _find_residuals(charts: Charts, chill: float, space: ChartSpace) -> None:
    """Whatever a fit makes of a value beyond the baseline's range, or of a missing one, may be wrong."""
    features, doubt, residuals, tolerances = space
    inputs, outputs = len(charts.set_point), len(residuals) // 2
    for k in range(len(residuals)):
        residuals[k] = tolerances[k] = 0.0
    channels = inputs + outputs
    for channel in range(inputs):
        for plane, at in enumerate(
            (channel, (1 + LAGS) * channels + (len(FILTER_ROWS) - 1) * inputs + channel)
        ):
            beyond = _beyond(charts, features, at)
            for k in range(len(residuals) if beyond else 0):
                tolerances[k] += charts.slack[plane, channel, k] * beyond
    for at in range(len(features)):
        weights, value, unsure = charts.weights[at], features[at], _beyond(charts, features, at)
        if at < (1 + LAGS) * channels and at % channels >= inputs:
            # An output out of its range is the very evidence, unless the plant is warming up.
            unsure *= min(chill, 1.0)
        unsure += doubt[at]
        for k in range(len(residuals)):
            residuals[k] += weights[k] * value
        for k in range(len(residuals) if unsure > 1e-6 else 0):
            tolerances[k] += abs(weights[k]) * unsure
    for output in range(outputs):
        if doubt[inputs + output]:
            tolerances[output] = tolerances[outputs + output] = math.inf


@compiled
def _allow_for_noise(charts: Charts, space: ChartSpace) -> None:
    inputs, outputs = len(charts.set_point), len(space.residuals) // 2
    for output in range(outputs):
        own = max(charts.weights[inputs + output, output], 1e-9)
        predicted = space.features[inputs + output] - space.residuals[output] / own
        for k in range(output, 2 * outputs, outputs):
            levels, spreads = charts.noise[0, k], charts.noise[1, k]
            spread = spreads[0]
            for band in range(1, len(levels)):
                width = max(levels[band] - levels[band - 1], 1e-12)
                share = min(max((predicted - levels[band - 1]) / width, 0.0), 1.0)
                spread += share * (spreads[band] - spreads[band - 1])
            space.residuals[k] /= spread
            space.tolerances[k] /= spread


@compiled
def _beyond(charts: Charts, features: Floats, at: int) -> float:
    return float(max(features[at] - charts.high[at], charts.low[at] - features[at], 0.0))


@compiled
def _evidence(residual: float, tolerance: float) -> float:
    """What is left of a residual beyond its tolerance; NaN if the row says nothing either way."""
    left = abs(residual) - tolerance
    if left > 0:
        return math.copysign(left, residual)
    return 0.0 if tolerance <= NO_EVIDENCE else math.nan


@compiled
def smooth(charts: Charts, residuals: Floats, tolerances: Floats) -> bool:
    """Replace the residuals by their evidence, and take it in. Returns whether there was any."""
    judged, spike, outputs, squares = False, False, len(residuals) // 2, 0.0
    for k in range(len(residuals)):
        residuals[k] = _evidence(residuals[k], tolerances[k]) if charts.charted[k] else math.nan
        if not math.isnan(residuals[k]):
            jump, judged = residuals[k] - charts.smoothed[0, k], True
            spike |= abs(jump) > LARGEST_STEP
            squares += jump * jump if k >= outputs else 0.0
    spike |= squares > LARGEST_STEP**2 + BURST_SQUARE * (outputs - 1)
    allowance = charts.spike_allowance
    if spike and allowance[0] >= 1:
        allowance[0] -= 1
        return judged
    allowance[0] = min(allowance[0] + SPIKE_RECOVERY * (not spike), SPIKE_ROWS)
    for k in range(len(residuals)):
        if not math.isnan(residuals[k]):
            _take_in(charts.smoothed[:, k], charts.limit[:, k], residuals[k])
    return judged


@compiled
def _take_in(smoothed: Floats, limit: Floats, residual: float) -> None:
    """Slow smoothers are held back, or they would keep a fault standing long after it had gone."""
    plain = False  # whether a quicker one leaves no doubt
    for index in range(len(SMOOTHER_ROWS)):
        rows, old = SMOOTHER_ROWS[index], smoothed[index]
        if index < MEAN_SMOOTHERS:
            value = old + min(max(residual - old, -LARGEST_STEP), LARGEST_STEP) / rows
        else:
            value = math.sqrt(old**2 + (min(abs(residual), LARGEST_STEP) ** 2 - old**2) / rows)
        most = limit[index] * (
            QUICK_DEPARTURE if rows < SLOW_ROWS else HELD_DEPARTURE if plain else MOST_DEPARTURE
        )
        smoothed[index] = min(max(value, -most), most)
        plain |= abs(value) > OWN_FAULT * limit[index]


@compiled
def _measure(charts: Charts, share: Floats) -> float:
    """How far the furthest chart has gone, from where it rests (0) towards its limit (1)."""
    furthest, outputs = 0.0, share.shape[1]
    for kind in range(2):
        for output in range(outputs):
            share[kind, output] = 0.0
        for index in range(len(SMOOTHER_ROWS)):
            squares = 0.0
            for output in range(outputs):
                k = kind * outputs + output
                size, usual = abs(charts.smoothed[index, k]), charts.usual[index, k]
                floor = usual if index >= MEAN_SMOOTHERS else 0.0
                ratio = (size - floor) / (charts.limit[index, k] - floor)
                share[kind, output] = max(share[kind, output], ratio)
                squares, furthest = squares + (size / usual) ** 2, max(furthest, ratio)
            if kind == INNOVATION:
                usual, limit = charts.pooled[index, 0], charts.pooled[index, 1]
                furthest = max(furthest, (math.sqrt(squares) - usual) / (limit - usual))
    return furthest


@compiled
def _is_novel(charts: Charts, vigil: Vigil, features: Floats, doubt: Floats, furthest: float) -> bool:
    """Whether a set point is at a value whose effect is unknown. One that has none is soon accepted."""
    novel = False
    for at in range(len(charts.set_point)):
        if charts.set_point[at] and not doubt[at] and not charts.low[at] <= features[at] <= charts.high[at]:
            novel = True
            if vigil.novel[0] > HARMLESS_ROWS:
                charts.low[at] = min(charts.low[at], features[at])
                charts.high[at] = max(charts.high[at], features[at])
    if novel or (vigil.novel[0] and furthest >= CALM and not _count(vigil.standing)):
        vigil.novel[0] = vigil.novel[0] + 1 if furthest < CALM else 1
        return True
    vigil.novel[0] = 0
    return False


@compiled
def _count(flags: Flags) -> int:
    count = 0
    for flag in flags:
        count += flag
    return count


@compiled
def _needs_attention(charts: Charts, vigil: Vigil, space: ChartSpace, furthest: float, count: int) -> bool:
    outputs, inputs, standing = len(vigil.standing), len(charts.set_point), _count(vigil.standing)
    if not standing:
        return furthest > 1
    vigil.review_in[0] -= 1
    vigil.settled[0] += 1
    wanted = vigil.review_in[0] <= 0
    for output in range(outputs):
        level = vigil.share[LEVEL, output]
        if vigil.standing[output]:
            # The last to stand answers for the whole plant.
            own = furthest if standing == 1 else level
            low, high = vigil.blind_spot[output, 0], vigil.blind_spot[output, 1]
            hidden = low < space.features[inputs + output] < high and count % HIDDEN_PACE > 0
            seen = not math.isnan(space.residuals[output]) or not math.isnan(
                space.residuals[outputs + output]
            )
            vigil.calm[output] = vigil.calm[output] + (own < CALM and seen and not hidden) if own <= 1 else 0
            if own > OWN_FAULT:
                vigil.calm_needed[output] = vigil.patience[0]
            wanted |= vigil.calm[output] >= vigil.calm_needed[output]
        elif not vigil.drawn_in[output]:
            if vigil.settled[0] < SETTLED_ROWS and level > CALM:
                vigil.drawn_in[output], vigil.settled[0] = True, 0
            wanted |= vigil.settled[0] >= SETTLED_ROWS and level > OWN_FAULT
    return bool(wanted)


@compiled
def _keep(
    recent: Recent, step: int, values: Floats, residuals: Floats, tolerances: Floats, charted: Flags
) -> None:
    slot = recent.taken[0] % RECENT_ROWS
    recent.taken[0] += 1
    recent.steps[slot] = step
    for channel in range(len(values)):
        recent.values[slot, channel] = values[channel]
    for k in range(recent.levels.shape[1]):
        clear = charted[k] and tolerances[k] <= max(NO_EVIDENCE, abs(residuals[k]) / 2)
        recent.levels[slot, k] = residuals[k] if clear else math.nan
