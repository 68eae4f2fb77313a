"""Notice that one scan's samples fall on both sides of a row's end, and say what `tolerance` mends it."""

from collections.abc import Iterable, Sequence

import numpy as np

FEWEST_SAMPLES = 40
# A channel is stamped around the rows' ends if nearly all of its samples lie within this part of a period.
NEAR, NEARLY_ALL = 0.35, 0.9
# A channel that is sampled more often has a fresh value for every row, wherever the rows end.
SHORTEST_GAP = 0.75
TELLING_SHARE = 0.05
ROUND_MS: list[int] = [digit * 10**power for power in range(9) for digit in (1, 2, 5)]


def better_tolerance(channels: Iterable[Sequence[int]], period_ms: int, tolerance_ms: int) -> int | None:
    """From each channel's recent times. None if no scans are being split."""
    before, after = [], []
    for times in channels:
        if len(times) < FEWEST_SAMPLES:
            continue
        ts = np.array(times)
        past_end = (ts - tolerance_ms + period_ms // 2) % period_ms - period_ms // 2
        near = past_end[np.abs(past_end) <= NEAR * period_ms]
        if len(near) >= NEARLY_ALL * len(ts) and ts[-1] - ts[0] >= SHORTEST_GAP * period_ms * (len(ts) - 1):
            late = np.count_nonzero(near > 0) / len(near)
            if late >= TELLING_SHARE:
                after.append(int(near.max()))
            if late <= 1 - TELLING_SHARE:
                before.append(int(near.min()))
    if not (before and after):
        return None
    between_scans = tolerance_ms + (max(after) + min(before) + period_ms) // 2
    roomy = tolerance_ms + 2 * max(after)
    return min([between_scans, *(ms for ms in ROUND_MS if ms >= roomy)]) % period_ms


def split_scans_warning(model: str, unit: str, tolerance_ms: int) -> str:
    return (
        f"model {model}: the samples of one scan are being split between two rows, as their stamps lie on "
        f"both sides of a row's time (unit {unit!r}). Rows then lack inputs or mix two scans. "
        f'Set tolerance = "{tolerance_ms}ms" in this model; what it has learned is kept'
    )
