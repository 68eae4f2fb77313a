"""Judge each output's figures, for one unit and over all units."""

import math
from collections import Counter
from collections.abc import Sequence

from app.backtest.report.output_history import OutputHistory
from app.backtest.report.regime_coverage import REGIMES
from app.backtest.report.scores import Score
from app.backtest.report.unit_history import UnitHistory
from app.page.views import Json, share

MIN_SCORED = 100
MIN_COVERAGE = 0.90
# An error this near a rival's is not worth a model.
MAX_RATIO = 0.98
# No sensor is this much quieter than its plant's steps from row to row.
EXACT_RATIO = 0.002
COPY_SHARE, FEWEST_MOVES = 0.6, 30


def has_no_gain(score: Score) -> bool:
    return score.rows >= MIN_SCORED and (score.ratio is None or score.ratio > MAX_RATIO)


def has_poor_coverage(score: Score) -> bool:
    return score.rows >= MIN_SCORED and score.covered < MIN_COVERAGE * score.rows


def is_unexplained(score: Score, outputs: Sequence[OutputHistory]) -> bool:
    """The output's own past does as well, or the model mostly did without inputs."""
    with_inputs, equations = (
        sum(o.equations_with_inputs for o in outputs),
        sum(o.equations for o in outputs),
    )
    rival = score.best_rival
    return score.rows >= MIN_SCORED and (rival is None or rival[0] > MAX_RATIO or 2 * with_inputs < equations)


def falls_short(output: OutputHistory) -> bool:
    score = output.score
    return has_no_gain(score) or has_poor_coverage(score) or is_unexplained(score, [output])


def judged_view(score: Score) -> Json:
    return {**score.view(), "no_gain": has_no_gain(score), "poor_coverage": has_poor_coverage(score)}


def copying_inputs(outputs: Sequence[OutputHistory]) -> list[str]:
    moves, copies = sum(output.moves for output in outputs), sum((o.copies for o in outputs), Counter[str]())
    return [name for name, count in copies.items() if count >= max(FEWEST_MOVES, COPY_SHARE * moves)]


def regimes_view(outputs: Sequence[OutputHistory]) -> list[Json]:
    """A regime is poor only if chance cannot explain its shortfall."""
    counts = sum((output.regimes.counts() for output in outputs[1:]), outputs[0].regimes.counts()).tolist()
    return [
        {
            "name": name,
            "coverage": share(covered, rows),
            "poor": covered < MIN_COVERAGE * rows - math.sqrt(rows * MIN_COVERAGE * (1 - MIN_COVERAGE)),
        }
        for name, (rows, covered) in zip(REGIMES, counts, strict=True)
    ]


def accuracy_of(histories: Sequence[UnitHistory]) -> list[Json]:
    """A row for each model and output, over all its units."""
    grouped: dict[tuple[str, str], list[OutputHistory]] = {}
    for history in histories:
        for output in history.outputs:
            grouped.setdefault((history.model, output.name), []).append(output)
    rows = []
    for (model, name), outputs in grouped.items():
        total = Score()
        for output in outputs:
            total += output.score
        worst = (output.freezes.worst for output in outputs)
        freezes = [{"value": float(value), "rows": rows} for value, rows in filter(None, worst)]
        ratio, rival = total.best_rival or (None, None)
        rows.append(
            {
                "model": model,
                "name": name,
                **judged_view(total),
                "swamped": total.is_swamped,
                "rival": rival,
                "rival_ratio": ratio,
                "unexplained": is_unexplained(total, outputs),
                "copied_by": copying_inputs(outputs),
                "exact": total.rows >= MIN_SCORED and total.absolute < EXACT_RATIO * total.baseline_absolute,
                "regimes": regimes_view(outputs),
                "frozen": max(freezes, key=lambda freeze: freeze["rows"], default=None),
            }
        )
    return rows
