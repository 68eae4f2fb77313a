"""Say in plain words whether the figures support deploying."""

from collections.abc import Sequence

from app.backtest.report.scores import Score
from app.backtest.report.unit_history import UnitHistory
from app.page.views import Concern, Json

MIN_SCORED = 100
MIN_COVERAGE = 0.90
# An error this near the baseline's is not worth a model.
MAX_RATIO = 0.98
MAX_MISSING_SHARE = 0.2
MAX_CHANGES_PER_ROW, FEW_CHANGES = 0.005, 10


def has_no_gain(score: Score) -> bool:
    return score.rows >= MIN_SCORED and (score.ratio is None or score.ratio > MAX_RATIO)


def has_poor_coverage(score: Score) -> bool:
    return score.rows >= MIN_SCORED and score.covered < MIN_COVERAGE * score.rows


def judged_view(score: Score) -> Json:
    return {**score.view(), "no_gain": has_no_gain(score), "poor_coverage": has_poor_coverage(score)}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def conditions_of(history: UnitHistory) -> list[Concern]:
    found = []
    if changed := [output.name for output in history.outputs if output.changes]:
        text = f"{counted(history.changes, 'change')}, in {', '.join(changed)}"
        found.append(Concern("changed", text, changed[0]))
    if history.missing_rows > MAX_MISSING_SHARE * history.rows:
        names = ", ".join(name for name, _ in history.missing_inputs.most_common(3))
        text = f"{history.missing_rows / history.rows:.0%} of rows lack an input"
        found.append(Concern("silent-channel", f"{text}, most often {names}" if names else text))
    for output in history.outputs:
        name, score = output.name, output.score
        if not output.measurements:
            found.append(Concern("silent-channel", f"{name} was never measured", name))
        if has_poor_coverage(score):
            text = f"{name} was inside its interval {score.coverage:.0%} of the time"
            found.append(Concern("poor-coverage", text, name))
        if has_no_gain(score):
            found.append(Concern("no-gain", f"{name} is predicted no better than by its last value", name))
    if not history.calibrated:
        found.append(Concern("calibrating", f"no prediction in {counted(history.rows, 'row')}"))
    return found


def accuracy_of(histories: Sequence[UnitHistory]) -> list[Json]:
    """A row for each model and output, over all its units."""
    scores: dict[tuple[str, str], list[Score]] = {}
    for history in histories:
        for output in history.outputs:
            scores.setdefault((history.model, output.name), []).append(output.score)
    rows = []
    for (model, name), units in scores.items():
        total = Score()
        for score in units:
            total += score
        rows.append({"model": model, "name": name, **judged_view(total), "swamped": total.is_swamped})
    return rows


def verdict_of(histories: Sequence[UnitHistory], accuracy: Sequence[Json]) -> Json:
    judged = [row for row in accuracy if row["scored"] >= MIN_SCORED]
    if not judged:
        return {"level": "unknown", "headline": "Not enough data to judge", "points": why_unjudged(histories)}
    doubts = [*output_doubts(accuracy), *unit_doubts(histories)]
    good = [row for row in judged if not (row["no_gain"] or row["poor_coverage"] or row["swamped"])]
    points = [*doubts, *strengths(good, len(accuracy)), alarm_load(histories)]
    if not doubts and not is_restless(histories):
        return {"level": "good", "headline": "These results support deploying", "points": points}
    if all(row["no_gain"] for row in judged):
        return {"level": "check", "headline": "No better than holding the last value", "points": points}
    return {"level": "check", "headline": "Check these points before deploying", "points": points}


def why_unjudged(histories: Sequence[UnitHistory]) -> list[str]:
    rows = sum(history.rows for history in histories)
    if not rows:
        return [
            "The files gave no rows. Check that their column or tag names match the plant file's channels."
        ]
    if any(history.calibrated for history in histories):
        points = [f"No output had {MIN_SCORED} measurements after calibration. Give a longer history."]
    else:
        points = [
            f"No unit got past calibration in {counted(rows, 'row')}, so nothing was predicted. "
            "Give a longer history, or lower `calibration` in the plant file."
        ]
    return points + missing_inputs(histories)


def missing_inputs(histories: Sequence[UnitHistory]) -> list[str]:
    gappy = [history for history in histories if history.missing_rows > MAX_MISSING_SHARE * history.rows]
    if not gappy:
        return []
    return [
        f"In {counted(len(gappy), 'unit')}, over {MAX_MISSING_SHARE:.0%} of rows lack an input and were not "
        "predicted. Set `hold` on inputs that are not sampled every period."
    ]


def output_doubts(accuracy: Sequence[Json]) -> list[str]:
    several_models = len({row["model"] for row in accuracy}) > 1

    def names(rows: Sequence[Json]) -> str:
        return ", ".join(f"{row['name']} ({row['model']})" if several_models else row["name"] for row in rows)

    doubts = []
    if rows := [row for row in accuracy if row["no_gain"]]:
        doubts.append(
            f"Predicted no better than by the last value: {names(rows)}. "
            "Try `output_lags`, other inputs or a longer `period`."
        )
    if rows := [row for row in accuracy if row["swamped"] and row["scored"] >= MIN_SCORED]:
        doubts.append(
            f"One wild value makes nearly all of the RMSE: {names(rows)}. "
            "If it is a sensor's fault, exclude it with the channel's `range`."
        )
    if rows := [row for row in accuracy if row["poor_coverage"]]:
        doubts.append(
            f"The 95% interval held under {MIN_COVERAGE:.0%} of measurements: {names(rows)}. "
            "Limits based on it would trip too often."
        )
    if rows := [row for row in accuracy if row["scored"] < MIN_SCORED]:
        doubts.append(f"Too few measurements to judge (under {MIN_SCORED}): {names(rows)}.")
    return doubts


def unit_doubts(histories: Sequence[UnitHistory]) -> list[str]:
    """Figures over all units can hide a few bad ones."""
    doubts = missing_inputs(histories)
    if unready := sum(not history.calibrated for history in histories):
        doubts.append(f"{counted(unready, 'unit')} never got past calibration.")
    weak = sum(
        any(has_no_gain(output.score) or has_poor_coverage(output.score) for output in history.outputs)
        for history in histories
    )
    if weak and len(histories) > 1:
        doubts.append(f"{weak:,} of {len(histories):,} units fall short on accuracy or coverage; see below.")
    return doubts


def strengths(good: Sequence[Json], outputs: int) -> list[str]:
    if not good:
        return []

    def span(values: list[float]) -> str:
        low, high = f"{min(values):.0%}", f"{max(values):.0%}"
        return low if low == high else f"{low} to {high}"

    which = "every output" if len(good) == outputs else f"{len(good)} of {outputs} outputs"
    return [
        f"On {which}, the error is {span([1 - row['ratio'] for row in good])} lower than holding the last "
        f"value, and the 95% interval held {span([row['coverage'] for row in good])} of measurements."
    ]


def is_restless(histories: Sequence[UnitHistory]) -> bool:
    rows = sum(history.rows for history in histories)
    return sum(history.changes for history in histories) > max(MAX_CHANGES_PER_ROW * rows, FEW_CHANGES)


def alarm_load(histories: Sequence[UnitHistory]) -> str:
    changes = sum(history.changes for history in histories)
    if not changes:
        return "No equation changed its terms, so no alarm would have been raised."
    rows = sum(history.rows for history in histories)
    advice = (
        "That is too often to alarm on each: narrow the alarm rules, or offer fewer near-identical terms."
        if is_restless(histories)
        else "Each could raise an alarm: compare their times with the plant's log."
    )
    return f"Terms changed {counted(changes, 'time')} in {counted(rows, 'row')}. {advice}"
