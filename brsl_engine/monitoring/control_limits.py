"""The charts' limits, from how far they went in the baseline."""

import numpy as np
from scipy.special import chdtri

from brsl_engine.monitoring.charts import INNOVATION, Charts, smooth_all
from brsl_engine.monitoring.constants import (
    CHANCE_ALARMS,
    INNOVATION_MARGIN,
    LEVEL_MARGIN,
    MEAN_SMOOTHERS,
    POOLED_MARGIN,
    SHORT_BASELINE,
    SMOOTHER_ROWS,
    SQUARE_SHARE,
    UNSEEN_WANDER,
)
from brsl_engine.numerics.compiling import Floats

ROWS = np.array(SMOOTHER_ROWS)[:, None]
OF_MEAN = np.arange(len(ROWS))[:, None] < MEAN_SMOOTHERS


def set_limits(charts: Charts, residuals: Floats, tolerances: Floats) -> None:
    """`residuals` are the baseline's, out of sample."""
    trace = np.empty((len(residuals), *charts.smoothed.shape))
    smooth_all(charts, residuals, tolerances, trace)
    trace, counts = np.abs(trace), np.maximum(np.isfinite(residuals).sum(0), 1)
    shortness = np.where(OF_MEAN, 1.0, SQUARE_SHARE) * np.sqrt(ROWS / counts)
    # The fit's own error does not average out.
    least_usual = np.where(OF_MEAN, np.sqrt(1 / (2 * ROWS - 1) + 2 / counts), 1.0)
    charts.usual[:] = usual = np.maximum(np.sqrt((trace**2).mean(0)), least_usual)
    for kind, members in enumerate(np.split(np.arange(len(counts)), 2)):
        if not len(members := members[charts.charted[members]]):
            continue
        sizes = trace[:, :, members] / usual[:, members]
        # A residual's own largest value is a matter of luck, so it borrows from the rest of its set.
        peaks = np.maximum(sizes.max(0), np.median(sizes.max(0), axis=1, keepdims=True))
        least, growth = INNOVATION_MARGIN if kind == INNOVATION else LEVEL_MARGIN
        reach = np.maximum((least + growth * shortness[:, members]) * peaks, _reach_of_noise(1))
        wander = UNSEEN_WANDER[kind] * min(SHORT_BASELINE / len(residuals), 2.0) ** 2
        charts.limit[:, members] = np.hypot(reach * usual[:, members], wander)
        if kind == INNOVATION and len(members) > 1:
            typical, margin = (
                np.sqrt(len(members)),
                POOLED_MARGIN[0] + POOLED_MARGIN[1] * shortness[:, members[0]],
            )
            reach = np.maximum(
                np.sqrt((sizes**2).sum(2)).max(0) * margin, typical * _reach_of_noise(len(members))[:, 0]
            )
            charts.pooled[:, 0], charts.pooled[:, 1] = (
                typical,
                np.hypot(reach, wander / np.median(usual[:, members], 1)),
            )


def _reach_of_noise(residuals: int) -> Floats:
    """However quiet a baseline happened to be, normal noise goes this many times its usual size."""
    freedom = residuals * np.where(OF_MEAN, 1.0, ROWS)
    return np.asarray(np.sqrt(chdtri(freedom, CHANCE_ALARMS * ROWS) / freedom))
