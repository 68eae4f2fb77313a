"""Say in plain words whether the figures support deploying."""

from collections.abc import Sequence

from app.backtest.report.accuracy import (
    MIN_COVERAGE,
    MIN_SCORED,
    accuracy_of,
    falls_short,
    has_no_gain,
    has_poor_coverage,
    is_unexplained,
    judged_view,
)
from app.backtest.report.alarm_load import (
    alarm_load,
    channels_with,
    is_restless,
    raised_conditions,
    untested_baselines,
)
from app.backtest.report.lost_rows import costly_gaps, gaps, is_gappy
from app.backtest.report.unit_history import UnitHistory
from app.backtest.report.wording import counted, percent_span, some
from app.page.views import Concern, Json
from brsl_engine.monitoring.detector import STUCK

__all__ = ["accuracy_of", "conditions_of", "judged_view", "verdict_of"]


def conditions_of(history: UnitHistory) -> list[Concern]:
    found = []
    if changed := [output.name for output in history.outputs if output.changes]:
        text = f"{counted(history.changes, 'change')}, in {', '.join(changed)}"
        found.append(Concern("changed", text, changed[0]))
    if is_gappy(history):
        names = ", ".join(name for name, _ in history.missing_inputs.most_common(3))
        text = f"{history.missing_rows / history.running_rows:.0%} of rows lack an input"
        found.append(Concern("silent-channel", f"{text}, most often {names}" if names else text))
    if history.rows and not history.running_rows:
        return [*found, Concern("off", f"off in all {counted(history.rows, 'row')}")]
    for output in history.outputs:
        name, score = output.name, output.score
        if not output.measurements:
            found.append(Concern("silent-channel", f"{name} was never measured", name))
        if has_poor_coverage(score):
            text = f"{name} was inside its interval {score.coverage:.0%} of the time"
            found.append(Concern("poor-coverage", text, name))
        if has_no_gain(score):
            found.append(Concern("no-gain", f"{name} is predicted no better than by its last value", name))
        elif is_unexplained(score, [output]):
            found.append(Concern("no-gain", f"no input explains {name}", name))
    if not history.calibrated:
        found.append(Concern("calibrating", f"no prediction in {counted(history.rows, 'row')}"))
    return found


def verdict_of(histories: Sequence[UnitHistory], accuracy: Sequence[Json]) -> Json:
    several_models = len({row["model"] for row in accuracy}) > 1
    rows = [row | {"label": row["name"] + f" ({row['model']})" * several_models} for row in accuracy]
    judged = [row for row in rows if row["scored"] >= MIN_SCORED]
    if not judged:
        points = [*costly_gaps(histories), *why_unjudged(histories)]
        points += [*raised_conditions(histories), *gaps(histories)]
        return {"level": "unknown", "headline": "Not enough data to judge", "points": points}
    doubts = [*leaks(judged), *raised_conditions(histories), *output_doubts(judged)]
    if few := labels([row for row in rows if row["scored"] < MIN_SCORED]):
        doubts.append(f"Too few measurements to judge (under {MIN_SCORED}): {few}.")
    doubts += [*costly_gaps(histories), *unit_doubts(histories), *untested_baselines(histories)]
    points = [*doubts, *strengths(judged, len(rows)), *gaps(histories), *alarm_load(histories)]
    if not doubts and not is_restless(histories):
        return {"level": "good", "headline": "These results support deploying", "points": points}
    return {"level": "check", "headline": gravest_doubt(histories, judged), "points": points}


def labels(rows: Sequence[Json]) -> str:
    return ", ".join(row["label"] for row in rows)


def gravest_doubt(histories: Sequence[UnitHistory], judged: Sequence[Json]) -> str:
    if leaked := some(row["label"] for row in judged if row["copied_by"]):
        return f"An input gives {leaked} away"
    if stuck := some(channels_with(histories, STUCK)):
        return f"Check these points before deploying: {stuck} got stuck"
    if all(row["no_gain"] for row in judged):
        return "No better than holding the last value"
    if all(row["unexplained"] for row in judged):
        return f"Nothing among the inputs explains {some(row['label'] for row in judged)}"
    return "Check these points before deploying"


def why_unjudged(histories: Sequence[UnitHistory]) -> list[str]:
    if not any(history.rows for history in histories):
        return [
            "The files gave no rows. Check that their column or tag names match the plant file's channels."
        ]
    if any(history.calibrated for history in histories):
        return [f"No output had {MIN_SCORED} measurements after calibration. Give a longer history."]
    rows = sum(history.running_rows for history in histories)
    return [
        f"No unit got past calibration in {counted(rows, 'row')}, so nothing was predicted. "
        "Give a longer history, or lower `calibration` in the plant file."
    ]


def leaks(judged: Sequence[Json]) -> list[str]:
    doubts = [
        f"The input {some(row['copied_by'])} leaks {row['label']}: it has the same value on most rows, "
        "so the figures mean nothing. Remove it from `inputs`."
        for row in judged
        if row["copied_by"]
    ]
    if exact := labels([row for row in judged if row["exact"] and not row["copied_by"]]):
        doubts.append(
            f"Predicted more exactly than a sensor measures: {exact}. An input may leak it, by being worked "
            "out from it or the other way round. Look at its equation, and remove any such input."
        )
    return doubts


def output_doubts(judged: Sequence[Json]) -> list[str]:
    doubts = []
    if names := labels([row for row in judged if row["no_gain"]]):
        doubts.append(
            f"Predicted no better than by the last value: {names}. "
            "Try `output_lags`, other inputs or a longer `period`."
        )
    for row in judged:
        if row["unexplained"] and row["rival"] and not (row["no_gain"] or row["swamped"]):
            doubts.append(
                f"No input explains {row['label']}: its error is {row['rival_ratio']:.0%} of that of "
                f"{row['rival']}, which uses none. Add the tags that drive it."
            )
    doubts += [
        f"{row['label']} stood at {row['frozen']['value']:g} for {counted(row['frozen']['rows'], 'row')} on "
        "end, and those rows were scored. If its sensor was stuck, the figures are wrong."
        for row in judged
        if row["frozen"]
    ]
    if names := labels([row for row in judged if row["swamped"]]):
        doubts.append(
            f"One wild value makes nearly all of the RMSE: {names}. "
            "If it is a sensor's fault, exclude it with the channel's `range`."
        )
    if names := labels([row for row in judged if row["poor_coverage"]]):
        doubts.append(
            f"The 95% interval held under {MIN_COVERAGE:.0%} of measurements: {names}. "
            "Limits based on it would trip too often."
        )
    for row in judged:
        if has_poor_regime(row) and not row["poor_coverage"]:
            thirds = ", ".join(f"{each['coverage']:.0%} in the {each['name']}" for each in row["regimes"])
            doubts.append(
                f"The 95% interval of {row['label']} does not hold at every load. By thirds of its "
                f"predictions, it held {thirds}. If the plant stops, set `running`."
            )
    return doubts


def has_poor_regime(row: Json) -> bool:
    return any(regime["poor"] for regime in row["regimes"])


def unit_doubts(histories: Sequence[UnitHistory]) -> list[str]:
    """Figures over all units can hide a few bad ones."""
    doubts = []
    if unready := sum(history.running_rows > 0 and not history.calibrated for history in histories):
        doubts.append(f"{counted(unready, 'unit')} never got past calibration.")
    weak = sum(any(map(falls_short, history.outputs)) for history in histories)
    if weak and len(histories) > 1:
        doubts.append(f"{weak:,} of {len(histories):,} units fall short on accuracy or coverage; see below.")
    return doubts


def strengths(judged: Sequence[Json], outputs: int) -> list[str]:
    faults = ("no_gain", "unexplained", "poor_coverage", "swamped", "copied_by", "exact", "frozen")
    good = [row for row in judged if not (any(row[fault] for fault in faults) or has_poor_regime(row))]
    if not good:
        return []
    which = "every output" if len(good) == outputs else f"{len(good)} of {outputs} outputs"
    return [
        f"On {which}, the error is {percent_span(1 - row['ratio'] for row in good)} lower than holding the "
        f"last value, and {percent_span(1 - row['rival_ratio'] for row in good)} lower than the best of "
        "that, a running mean and a plain autoregression.",
        f"The 95% interval held {percent_span(row['coverage'] for row in good)} of those measurements, and "
        f"{percent_span(each['coverage'] for row in good for each in row['regimes'])} at low, middle and "
        "high values taken apart.",
    ]
