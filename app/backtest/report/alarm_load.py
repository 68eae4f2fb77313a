"""What a backtest would have raised, and how often to expect that."""

from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from app.backtest.report.unit_history import UnitHistory
from app.backtest.report.wording import counted, some
from brsl_engine.monitoring.detector import DEVIATION, RAISED, SILENT, STUCK

MAX_CHANGES_PER_ROW, FEW_CHANGES = 0.005, 10
HOUR_MS, WEEK_MS = 3_600_000, 604_800_000
MEANINGS = {
    STUCK: "Check the sensor. An output is not scored while it is stuck.",
    DEVIATION: "If the plant was healthy then, its baseline is too short to have met that load or season.",
    SILENT: "Check the sensor and its feed.",
}


def channels_with(histories: Sequence[UnitHistory], kind: str) -> list[str]:
    """The most often raised first."""
    counts: Counter[str] = Counter()
    for history in histories:
        counts.update({channel: count for (each, channel), count in history.raised.items() if each == kind})
    return [channel for channel, _ in counts.most_common()]


def raised_conditions(histories: Sequence[UnitHistory]) -> list[str]:
    points = []
    for kind, meaning in MEANINGS.items():
        if not (channels := channels_with(histories, kind)):
            continue
        count = sum(n for history in histories for (each, _), n in history.raised.items() if each == kind)
        standing = sum(each == kind for history in histories for each, _ in history.standing)
        point = f"A `{kind}` condition was raised {counted(count, 'time')}, on {some(channels)}"
        point += f"; {standing:,} still stood at the end. " if standing else ". "
        raises = (c for h in histories for c in h.conditions if (c["kind"], c["state"]) == (kind, RAISED))
        if first := min(raises, key=lambda condition: condition["ts"], default=None):
            when = datetime.fromtimestamp(first["ts"] / 1000, UTC)
            point += f"At {when:%Y-%m-%d %H:%M} UTC, in {first['unit']}: {first['summary']}. "
        points.append(point + meaning)
    return points


def untested_baselines(histories: Sequence[UnitHistory]) -> list[str]:
    untested = [each for each in histories if each.has_baseline and each.calibrated and not each.judged_rows]
    progress = [(each.snapshots.last or {}).get("baseline") for each in untested]
    unjudged = sum(each["rows"] >= each["wanted"] for each in progress if each)
    doubts = []
    if learning := len(untested) - unjudged:
        doubts.append(
            f"{counted(learning, 'unit')} never got past the baseline, so the alarms are untested. "
            "Give a longer history, or lower `baseline`."
        )
    if unjudged:
        doubts.append(
            f"In {counted(unjudged, 'unit')}, no row could be set against the baseline, so a deviation would "
            "have gone unseen."
        )
    return doubts


def is_restless(histories: Sequence[UnitHistory]) -> bool:
    rows = sum(history.running_rows for history in histories)
    return sum(history.changes for history in histories) > max(MAX_CHANGES_PER_ROW * rows, FEW_CHANGES)


def alarm_load(histories: Sequence[UnitHistory]) -> list[str]:
    points = [expected_alarms(histories)]
    if changes := sum(history.changes for history in histories):
        rows = sum(history.running_rows for history in histories)
        advice = (
            "That is too often to alarm on each: narrow the alarm rules, or offer fewer near-identical terms."
            if is_restless(histories)
            else "Compare their times with the plant's log."
        )
        points.append(f"Terms changed {counted(changes, 'time')} in {counted(rows, 'row')}. {advice}")
    if unwatched := [history.model for history in histories if not history.has_baseline]:
        points.append(f"With no `baseline`, no drift or stuck sensor raises an alarm in {some(unwatched)}.")
    return points


def expected_alarms(histories: Sequence[UnitHistory]) -> str:
    """Changes are watched for from the first prediction on, and conditions from the baseline's end."""

    def mean_span_ms(start_of: Callable[[UnitHistory], int | None]) -> float:
        spans = [
            each.last_ts - start + each.period_ms
            for each in histories
            if each.last_ts is not None and (start := start_of(each)) is not None
        ]
        return sum(spans) / len(spans) if spans else 0.0

    predicted_ms = mean_span_ms(lambda history: history.first_predicted_ts)
    judged_ms = mean_span_ms(lambda history: history.first_judged_ts) or predicted_ms
    changes, raised = sum(each.changes for each in histories), sum(each.raised.total() for each in histories)
    watched = f"in {span_text(judged_ms)} of watching"
    units = len({history.unit for history in histories})
    whole = f" from all {units:,} units" * (units > 1)
    if not changes + raised:
        # A rate above three in the time watched would, 19 times in 20, have shown.
        return (
            f"No alarm was raised {watched}, so expect under {figure(3 * WEEK_MS / judged_ms)} a week{whole}."
        )
    weekly = WEEK_MS * (changes / predicted_ms + raised / judged_ms)
    return (
        f"Expect about {figure(weekly)} alarms a week{whole}: the backtest had "
        f"{counted(raised, 'condition')} and {counted(changes, 'change')} of terms {watched}."
    )


def figure(rate: float) -> str:
    return f"{float(f'{rate:.2g}'):,.10g}"


def span_text(ms: float) -> str:
    hours = ms / HOUR_MS
    if hours >= 2:
        return counted(round(hours / 24), "day") if hours >= 48 else counted(round(hours), "hour")
    return counted(max(1, round(60 * hours)), "minute")
