"""The period of the rows, their tolerance, and how long each input's value stands."""

from collections.abc import Iterable
from statistics import median_low

import numpy as np

from app.init.profiles import Profile
from app.rows.split_scans import better_tolerance
from producers.historian.sheet import Ints

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
ROUND_DURATIONS = np.array(
    [1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500]
    + [n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [n * HOUR for n in (1, 2, 3, 4, 6, 8, 12)]
    + [n * DAY for n in (1, 2, 3, 7, 14, 30, 60, 120, 365, 730, 3650, 36_500)]
)
# An output that is this much slower than the inputs is a laboratory's or an analyser's.
RARE = 3.5
FEW_GAPS = 0.02
# A scanned tag may skip a few scans; a silence of many is an outage, unless it is a habit.
SKIPPED_SCANS, OUTAGE_SCANS = 6, 20


def duration_text(ms: int) -> str:
    unit, name = next(
        pair
        for pair in ((DAY, "d"), (HOUR, "h"), (MINUTE, "m"), (SECOND, "s"), (1, "ms"))
        if ms % pair[0] == 0
    )
    return f"{ms // unit}{name}"


def usual_gap(profile: Profile) -> int | None:
    """The commonest gap between samples or, where the clock wavers, the round figure near the median."""
    gaps = profile.gaps.values
    if not len(gaps):
        return None
    sizes, counts = np.unique(gaps, return_counts=True)
    share = counts.max() / len(gaps)
    usual = sizes[counts.argmax()] if share >= 0.25 else np.median(gaps)
    nearest = ROUND_DURATIONS[np.abs(np.log(ROUND_DURATIONS / usual)).argmin()]
    if share > 0.8 or (share >= 0.25 and abs(nearest / usual - 1) > 0.1):
        return int(usual)
    scans = gaps[np.abs(gaps / usual - 1) < 0.4]
    if len(scans) >= max(30, 0.8 * len(gaps)) and abs(nearest / scans.mean() - 1) > 0.03:
        # A steady scan that is not round, such as 45 s.
        grains = (HOUR, MINUTE, SECOND, 100, 10, 1)
        rounded = (round(scans.mean() / grain) * grain for grain in grains)
        return int(next((gap for gap in rounded if abs(gap / scans.mean() - 1) < 0.01), nearest))
    return int(nearest)


def choose_period(outputs: list[Profile], inputs: list[Profile]) -> tuple[int, str] | None:
    """The period and the reason for it."""
    fastest = min(filter(None, map(usual_gap, outputs)), default=None)
    # Set points that change a few times a day say nothing of how fast the plant is logged.
    busiest = max((profile.samples for profile in inputs), default=0)
    gaps = [gap for profile in inputs if 20 * profile.samples >= busiest and (gap := usual_gap(profile))]
    if gaps and (fastest is None or fastest > RARE * median_low(gaps)):
        return median_low(
            gaps
        ), "the inputs' usual gap; the outputs are rarer, and are predicted on every row"
    return None if fastest is None else (fastest, "the usual gap between an output's samples")


def round_up(ms: float) -> int:
    return int(ROUND_DURATIONS[np.searchsorted(ROUND_DURATIONS[:-1], ms)])


def choose_tolerance(times: Iterable[Ints], period: int) -> tuple[int, str] | None:
    """The tolerance and the reason for it, from each channel's first times."""
    tolerance = better_tolerance((ts.tolist() for ts in times), period, 0)
    return (tolerance, "the stamps of one scan fall on both sides of a row's time") if tolerance else None


def skips_rows(profile: Profile, hold: int, period: int) -> bool:
    """Whether most rows, or long runs of them, have no sample of this input."""
    return (usual_gap(profile) or hold) > 1.5 * period or hold > 2 * SKIPPED_SCANS * period


def choose_hold(profile: Profile, period: int, end_ts: int) -> tuple[int, str]:
    """The hold and the reason for it."""
    gaps, usual = profile.gaps.values, usual_gap(profile) or period
    if len(gaps) and (gaps > period).mean() <= FEW_GAPS:
        return period, "sampled in every period"
    if len(gaps) >= 10 and (gaps > 1.5 * usual).mean() <= FEW_GAPS:
        return round_up(
            1.5 * max(usual, period)
        ), f"sampled about every {duration_text(usual)}, with some slack"
    is_scanned = len(gaps) >= 100 and (gaps <= 1.5 * usual).mean() >= 0.5
    outages = np.count_nonzero(profile.longest_gaps > OUTAGE_SCANS * usual)
    common = np.quantile(gaps, 1 - FEW_GAPS, method="higher") if is_scanned else np.inf
    if common <= SKIPPED_SCANS * usual and outages < len(profile.longest_gaps):
        return round_up(
            max(1.5 * usual, common)
        ), f"sampled about every {duration_text(usual)}, with a few skipped; a longer silence is an outage"
    longest = int(max(profile.longest_gap, end_ts - profile.last_ts))
    return round_up(
        1.5 * longest
    ), f"logged on change or unevenly; its longest silence is {duration_text(longest)}"
