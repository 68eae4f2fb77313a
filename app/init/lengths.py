"""How many rows calibrate a model, and how many make its baseline."""

from collections.abc import Iterable

from app.init.timing import DAY, HOUR, MINUTE, SECOND
from brsl_engine import Settings
from brsl_engine.monitoring import constants as monitoring
from brsl_engine.settings import FEWEST_ROWS
from producers.historian.sheet import Ints

# Enough to meet the usual loads; and a backtest of the same files should still judge most of their rows.
SHORT_BASELINE, LONG_BASELINE, BASELINE_SHARE = 2000, 5000, 0.4


def choose_calibration(complete_rows: int) -> tuple[int, str]:
    usual = Settings().calibration
    if complete_rows // 3 >= usual:
        return usual, "complete rows before the first prediction"
    reason = f"a third of the {complete_rows:,} or so complete rows; with more data, remove this line"
    return max(FEWEST_ROWS, complete_rows // 3), reason


def choose_baseline(rows: int, calibrating_rows: int, frozen: Iterable[Ints], period: int) -> tuple[int, str]:
    """Rows are running rows. `frozen` has, for each output, those on which it was frozen."""
    baseline = min(LONG_BASELINE, int(BASELINE_SHARE * rows))
    reason = (
        "enough to meet the usual loads" if baseline >= SHORT_BASELINE else "with more data, make it 2000"
    )
    for inside in [each[each < baseline] for each in frozen]:
        # A brief freeze harms a baseline less than being short would.
        if len(inside) and (inside[0] >= SHORT_BASELINE or len(inside) > 0.1 * baseline):
            baseline, reason = min(baseline, int(inside[0])), "it ends before an output freezes"
    if baseline >= 100:
        baseline -= baseline % 10 ** (len(str(baseline)) - 2)
    if baseline < calibrating_rows:
        baseline, reason = calibrating_rows, "as long as calibration takes"
    baseline = min(max(baseline, monitoring.FEWEST_ROWS), monitoring.LONGEST_BASELINE)
    return baseline, f"the first running rows ({rough_duration(baseline * period)}) must be healthy; {reason}"


def rough_duration(ms: int) -> str:
    units = ((DAY, "days"), (HOUR, "hours"), (MINUTE, "minutes"), (SECOND, "seconds"), (1, "ms"))
    return next((f"{round(ms / unit):,} {name}" for unit, name in units if ms >= 2 * unit), "1 ms")
