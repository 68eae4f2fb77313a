"""Gather a backtest's batches in bounded memory, and write them as one page."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from app.backtest.report.unit_history import UnitHistory
from app.backtest.report.verdict import accuracy_of, conditions_of, judged_view, verdict_of
from app.page import assets
from app.page.episodes import alarm_list, condition_view, episodes_of, standing_concerns
from app.page.trends import UnitTrends
from app.page.views import (
    LATEST_CHANGES,
    Concern,
    Json,
    chart_view,
    count_conditions,
    equation_view,
    model_view,
    natural_order,
    rank,
    share,
    watch_of,
)
from app.pipeline.batch import Batch
from app.plant import Plant
from brsl_engine.monitoring.detector import CLEARED
from brsl_engine.results import CHANGE

# Chart rows in the whole file, and the least and most for one output of one unit.
TOTAL_CHART_ROWS = 60_000
MIN_CHART_ROWS, MAX_CHART_ROWS = 300, 8000
ROWS_PER_SNAPSHOT, ROWS_PER_TREND_POINT = 16, 4
SETTLE_UNIT_ROWS, SETTLE_ALL_VALUES = 16_384, 1_000_000
TOTAL_EVENTS, MIN_EVENTS = 10_000, 3


class Findings(NamedTuple):
    history: UnitHistory
    concerns: list[Concern]
    watch: Concern
    episodes: list[Json]


class Report:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._histories: dict[tuple[str, str], UnitHistory] = {}
        self._trends: dict[tuple[str, str], UnitTrends] = {}
        self._outputs = 0
        self._waiting_values = 0
        self._chart_rows = MAX_CHART_ROWS

    def add(self, batch: Batch) -> None:
        """Each unit's batches come in time order."""
        history = self._histories.get((batch.model, batch.unit))
        if history is None:
            history = UnitHistory(batch, self._plant)
            self._trends[batch.model, batch.unit] = UnitTrends()
            self._histories[batch.model, batch.unit] = history
            self._outputs += len(batch.outputs)
            self._chart_rows = min(max(TOTAL_CHART_ROWS // self._outputs, MIN_CHART_ROWS), MAX_CHART_ROWS)
        history.add(batch, self._chart_rows // ROWS_PER_SNAPSHOT)
        self._trends[batch.model, batch.unit].add(batch, self._chart_rows // ROWS_PER_TREND_POINT)
        self._waiting_values += batch.measured.size
        if history.waiting_rows >= SETTLE_UNIT_ROWS:
            self._settle(history)
        elif self._waiting_values >= SETTLE_ALL_VALUES:
            for each in self._histories.values():
                self._settle(each)

    def _settle(self, history: UnitHistory) -> None:
        self._waiting_values -= history.waiting_rows * len(history.outputs)
        history.settle(self._chart_rows)

    def write(self, path: Path, notes: Sequence[str]) -> Json:
        """Gives the verdict. `notes` say what was read, used and skipped."""
        # A file's name may hold bytes that are not UTF-8.
        printable = [note.encode(errors="replace").decode() for note in notes]
        with np.errstate(over="ignore", invalid="ignore"):
            data = {**self._data(), "notes": printable}
        path.write_bytes(assets.report_document(data).encode())
        return dict(data["verdict"])

    def _data(self) -> Json:
        histories = list(self._histories.values())
        for history in histories:
            history.settle(self._chart_rows, final=True)
        judged = [self._findings(history) for history in histories]
        judged.sort(
            key=lambda each: (rank(each.concerns), natural_order(each.history.unit), each.history.model)
        )
        units, rows_left, events_left = [], TOTAL_CHART_ROWS, TOTAL_EVENTS
        for findings in judged:
            history, kept = findings.history, max(events_left, MIN_EVENTS)
            events = list(history.events)[-kept:]
            older, episodes = findings.episodes[:-kept], findings.episodes[-kept:]
            episodes = [each for each in older if each["cleared_ts"] is None] + episodes
            units.append(
                self._unit_view(findings, charted=rows_left > 0) | {"events": events, "episodes": episodes}
            )
            rows_left -= sum(min(len(output.rows.ts), self._chart_rows) for output in history.outputs)
            events_left -= len(events) + len(episodes)
            # Of an input's point, two numbers are kept, and four of an output's row.
            rows_left -= (
                len(history.inputs) * min(history.rows, self._chart_rows // ROWS_PER_TREND_POINT) // 2
            )
        accuracy = accuracy_of(histories)
        return {
            "verdict": verdict_of(histories, accuracy),
            "accuracy": accuracy,
            "counts": count_conditions((each.concerns, each.watch) for each in judged),
            "alarms": alarm_list((each.history.model, each.history.unit, each.episodes) for each in judged),
            "units": units,
            "changes": latest_changes(histories),
            "rows": sum(history.rows for history in histories),
            "first_ts": min((each.first_ts for each in histories if each.first_ts is not None), default=None),
            "last_ts": max((each.last_ts for each in histories if each.last_ts is not None), default=None),
        }

    def _findings(self, history: UnitHistory) -> Findings:
        # What has stood for long may have left the latest records.
        older = [each for each in history.standing.values() if each not in history.conditions]
        episodes = episodes_of(map(condition_view, [*older, *history.conditions]))
        concerns = [*standing_concerns(episodes), *conditions_of(history)]
        if cleared := [each for each in episodes if each["cleared_ts"] is not None]:
            last, more = cleared[-1], f", and {len(cleared) - 1:,} earlier" if len(cleared) > 1 else ""
            concerns.append(Concern(CLEARED, f"{last['summary']}{more}", last["channel"], last["cleared_ts"]))
        progress = (history.snapshots.last or {}).get("baseline")
        watch = watch_of(self._plant.models[history.model].baseline, progress, judged=history.judged_rows > 0)
        return Findings(history, sorted(concerns, key=lambda each: rank([each])), watch, episodes)

    def _unit_view(self, findings: Findings, *, charted: bool) -> Json:
        history = findings.history
        trends = self._trends[history.model, history.unit]
        snapshots = history.snapshots.records(self._chart_rows // ROWS_PER_SNAPSHOT) if charted else []
        outputs = []
        for output in history.outputs:
            rows, score, chart = output.rows, output.score, None
            if charted:
                rows.thin(self._chart_rows)
                chart = chart_view(rows.ts, rows.values.T, snapshots, output.name, rows.stride)
            equation = equation_view(history.snapshots.last, output.name)
            if equation and not charted:
                equation = {"text": equation["text"]}
            outputs.append({"name": output.name, **judged_view(score), "equation": equation, "chart": chart})
        scores = [output.score for output in history.outputs]
        return {
            "model": history.model,
            "unit": history.unit,
            "conditions": [condition._asdict() for condition in findings.concerns],
            "watch": findings.watch._asdict(),
            "coverage": share(sum(score.covered for score in scores), sum(score.rows for score in scores)),
            "ratio": max((score.ratio for score in scores if score.ratio is not None), default=None),
            "misses": history.strip.view(),
            "rows": history.rows,
            "ts": history.last_ts,
            **model_view(self._plant, history.model),
            "outputs": outputs,
            "trends": trends.view(history.inputs, self._chart_rows // ROWS_PER_TREND_POINT)
            if charted
            else None,
            "changes": history.changes,
        }


def latest_changes(histories: Sequence[UnitHistory]) -> list[Json]:
    changes = [(event, each) for each in histories for event in each.events if event["kind"] == CHANGE]
    changes.sort(key=lambda pair: -pair[0]["ts"])
    return [{**event, "model": each.model, "unit": each.unit} for event, each in changes[:LATEST_CHANGES]]
