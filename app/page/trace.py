"""The history that is kept of a unit while somebody has it open."""

from array import array
from math import nan
from typing import Any

import numpy as np
import orjson

from app.page.backlog import Backlog
from app.page.pulse import Pulse
from app.page.views import CHART_SERIES, Json, chart_view, equation_view, spans_where, tracks_view, trend_view
from brsl_engine.results import OFF, STATUS_NAMES
from brsl_engine.terms.angles import nearest_turn

MAX_ROWS, MAX_SNAPSHOTS, MAX_EVENTS = 1500, 200, 300


class Trace:
    """Takes records in any order, any number of times, and keeps the newest."""

    def __init__(self, pulse: Pulse) -> None:
        self.pulse = pulse
        self.inputs_from: int | None = None
        """The time from which the inputs of its rows are being read."""
        self.asked_at = 0.0
        self.backlogs: list[Backlog] | None = None
        """What is left to search for this unit's past; None until the reader has planned it."""
        self.rows: dict[int, array[float]] = {}
        """Whether the unit was off, its departure, and then each output's CHART_SERIES."""
        self.snapshots: dict[int, bytes] = {}
        self.events: dict[tuple[int, str], Json] = {}
        self._results: dict[tuple[int, str], float] = {}

    @property
    def loading(self) -> bool:
        return self.backlogs is None or bool(self.backlogs)

    @property
    def has_its_rows(self) -> bool:
        topic = self.pulse.shape.blueprint.plant.topics.predictions
        return self.backlogs is not None and all(each.topic != topic for each in self.backlogs)

    def add_prediction(self, record: Json) -> None:
        cells = [record["outputs"].get(name) or {} for name in self.pulse.shape.outputs]
        values = [record["status"] == STATUS_NAMES[OFF], record.get("departure")]
        values += [cell.get(series) for cell in cells for series in CHART_SERIES]
        self.rows[record["ts"]] = array("d", [nan if value is None else value for value in values])
        for result in record.get("results", ()):
            self._results[int(result["ts"]), str(result["output"])] = float(result["measured"])
        trim(self.rows, MAX_ROWS)
        trim(self._results, MAX_ROWS * len(cells))

    def add_snapshot(self, record: Json, encoded: bytes) -> None:
        # A record of another shape must fail here, and not later in every view of the unit.
        for output in record["outputs"]:
            equation_view(record, output)
            tracks_view([record], output)
        self.snapshots[record["ts"]] = encoded
        trim(self.snapshots, MAX_SNAPSHOTS)

    def add_event(self, event: Json) -> None:
        self.events[event["ts"], event["output"]] = event
        trim(self.events, MAX_EVENTS)

    def view(self, charted: str) -> Json:
        """Every output's figures, and one output's chart."""
        pulse, times = self.pulse, sorted(self.rows)[-MAX_ROWS:]
        shape = (len(times), len(pulse.shape.outputs), len(CHART_SERIES))
        table = np.frombuffer(bytearray().join(self.rows[ts] for ts in times)).reshape(
            -1, 2 + shape[1] * shape[2]
        )
        stamps, values = np.array(times, np.int64), table[:, 2:].reshape(shape)
        rows = {ts: row for row, ts in enumerate(times)}
        for (ts, name), measured in self._results.items():
            if ts in rows and name in pulse.shape.outputs:
                values[rows[ts], pulse.shape.outputs.index(name), 0] = measured
        values[..., 0] = nearest_turn(values[..., 0], values[..., 1], pulse.shape.turns)
        snapshots = [orjson.loads(self.snapshots[ts]) for ts in sorted(self.snapshots)[-MAX_SNAPSHOTS:]]
        # After a reset, the last equation published is one that the unit no longer uses.
        current = snapshots[-1] if snapshots and not pulse.calibrating else None
        outputs = []
        for column, name in enumerate(pulse.shape.outputs):
            series = values[:, column]
            known = np.flatnonzero(~np.isnan(series[:, 0])).tolist()
            outputs.append(
                {
                    "name": name,
                    "measured": float(series[known[-1], 0]) if known else None,
                    "measured_ts": times[known[-1]] if known and known[-1] < len(times) - 1 else None,
                    "predicted": float(series[-1, 1]) if times else None,
                    "half_width": float(series[-1, 3] - series[-1, 2]) / 2 if times else None,
                    "coverage": pulse.coverage(column),
                    "equation": equation_view(current, name),
                    "chart": chart_view(stamps, series, snapshots, name) if name == charted else None,
                }
            )
        events = [self.events[key] for key in sorted(self.events)[-MAX_EVENTS:]]
        trends = {
            "stops": spans_where(stamps, table[:, 0] > 0),
            "departure": trend_view(stamps, {"departure": table[None, :, 1]})
            if pulse.shape.baseline
            else None,
            "inputs": None,
        }
        return {
            "outputs": outputs,
            "events": events,
            "trends": trends,
            "kept": {"from": times[0] if times else None, "rows": MAX_ROWS},
            "loading": self.loading,
        }


def trim(by_time: dict[Any, Any], limit: int) -> None:
    """Drop the oldest, with some slack so that sorting is rare."""
    if len(by_time) > limit + limit // 4:
        for key in sorted(by_time)[:-limit]:
            del by_time[key]
