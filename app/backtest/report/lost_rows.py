"""Which channel or term cost how many rows."""

from collections import Counter
from collections.abc import Iterable, Sequence

from app.backtest.report.unit_history import UnitHistory
from app.backtest.report.wording import counted, some

MAX_MISSING_SHARE = 0.2
# An output that has values on fewer rows than this is a laboratory's, and loses nothing.
USUALLY_MEASURED, FEW_GAPS = 0.5, 0.01


def is_gappy(history: UnitHistory) -> bool:
    return history.missing_rows > MAX_MISSING_SHARE * history.running_rows


def by_channel(counters: Iterable[Counter[str]]) -> str:
    total: Counter[str] = Counter()
    for counter in counters:
        total.update(counter)
    return some(f"{name} ({counted(rows, 'row')})" for name, rows in total.most_common())


def costly_gaps(histories: Sequence[UnitHistory]) -> list[str]:
    """Those that speak against deploying."""
    doubts = []
    if terms := some(term for history in histories for term in history.undefined_terms):
        doubts.append(
            f"Never a finite number: {terms}. A term sees (value - nominal) / scale, so set `nominal = 0` "
            "for a channel under sqrt or log or in a denominator, or remove the term."
        )
    if gappy := sum(is_gappy(history) and not history.undefined_terms for history in histories):
        doubts.append(
            f"In {counted(gappy, 'unit')}, over {MAX_MISSING_SHARE:.0%} of rows lack an input and were not "
            "predicted. Set `hold` on inputs that are not sampled every period, or "
            '`missing_inputs = "estimate"`.'
        )
    if stopped := sum(history.rows > 0 and not history.running_rows for history in histories):
        doubts.append(f"{counted(stopped, 'unit')} never ran. If that is not so, correct `running`.")
    return doubts


def gaps(histories: Sequence[UnitHistory]) -> list[str]:
    """The account of every channel's."""
    points = []
    if lost := by_channel(history.missing_inputs for history in histories):
        points.append(f"Not predicted for want of an input: {lost}.")
    if estimated := by_channel(history.estimated_inputs for history in histories):
        points.append(f"Predicted although an input was missing: {estimated}.")
    if unmeasured := by_channel(map(unmeasured_rows, histories)):
        points.append(f"Not scored for want of a good measurement: {unmeasured}.")
    if off := sum(history.off_rows for history in histories):
        rows = sum(history.rows for history in histories)
        points.append(f"The plant was off on {off:,} of {counted(rows, 'row')}, which are not scored.")
    return points


def unmeasured_rows(history: UnitHistory) -> Counter[str]:
    rows = history.running_rows
    return Counter(
        {
            output.name: rows - output.measurements
            for output in history.outputs
            if USUALLY_MEASURED * rows <= output.measurements < (1 - FEW_GAPS) * rows and not output.delay_ms
        }
    )
