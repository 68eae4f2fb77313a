"""How far one model of one unit has come, by its records and, where one is at hand, its last checkpoint."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER
from app.status.channel_silence import MOST_RUNS, ChannelSilence
from app.status.row_set import RowSet
from brsl_engine.monitoring.detector import SILENT
from brsl_engine.results import CALIBRATING, OFF, OK, STATUS_NAMES

Json = dict[str, Any]

# Fields that few rows have.
NOTES = frozenset(("missing", "undefined", "results"))
NO_NAMES: tuple[str, ...] = ()


class LastRow(NamedTuple):
    """All but `ts` are unknown once its prediction is out of reach."""

    ts: int = NEVER
    status: str | None = None
    published_ms: int | None = None
    missing: tuple[str, ...] = ()
    undefined: tuple[str, ...] = ()


class BaselineCount(NamedTuple):
    """As it stood after the row of `ts`."""

    ts: int
    rows: int
    done: bool


class UnitProgress:
    """Takes records in any order, any number of times, after the state."""

    def __init__(self, blueprint: Blueprint, unit: str) -> None:
        self.blueprint, self.unit = blueprint, unit
        self.last_row = LastRow()
        self.silence = ChannelSilence(blueprint)
        self.judged_ts = self.saved_ts = NEVER
        self._saved_rows: Mapping[str, int] = {}
        self._predicted_ts = NEVER
        rows = partial(RowSet, blueprint.spec.period_ms, max(blueprint.settings.calibration, MOST_RUNS))
        self._calibrating = rows()
        self._measured: defaultdict[str, RowSet] = defaultdict(rows)
        """By output, the rows of its values that came after the state, while they may count."""
        self._baseline = BaselineCount(NEVER, 0, done=False)

    def take_state(
        self, last_row_ts: int, calibration_rows: Mapping[str, int] | None, baseline: BaselineCount
    ) -> None:
        """`calibration_rows` are by output; None if it is calibrated."""
        self.last_row, self.saved_ts, self._baseline = LastRow(last_row_ts), last_row_ts, baseline
        self._saved_rows = calibration_rows or {}
        if calibration_rows is None:
            self._predicted_ts = max(last_row_ts, NEVER + 1)

    def take_row(self, row: Json, published_ms: int) -> None:
        ts, status, outputs = row["ts"], row["status"], self.blueprint.spec.outputs
        cells, results = row["outputs"], []
        missing = undefined = NO_NAMES
        measured = [bool(cell := cells.get(name)) and cell["measured"] is not None for name in outputs]
        if not NOTES.isdisjoint(row):
            missing, undefined = (tuple(map(str, row.get(name, ()))) for name in ("missing", "undefined"))
            results = [(outputs.index(each["output"]), int(each["ts"])) for each in row.get("results", ())]
        if ts >= self.last_row.ts:
            self.last_row = LastRow(ts, status, published_ms, missing, undefined)
        self.silence.add_rows(ts, ts, (status == STATUS_NAMES[OFF], missing, measured))
        for result in results:
            self.silence.add_result(*result)
        if status == STATUS_NAMES[CALIBRATING] and ts > self._predicted_ts:
            self._calibrating.add(ts, ts)
        if ts <= self.saved_ts:
            return
        if row.get("departure") is not None:
            self.judged_ts = max(self.judged_ts, ts)
        if status == STATUS_NAMES[OK]:
            self._predicted_ts = max(self._predicted_ts, ts)
        elif ts > self._predicted_ts:
            for name in compress(outputs, measured):
                self._measured[name].add(ts, ts)
            for output, own_ts in results:
                self._measured[outputs[output]].add(own_ts, own_ts)

    def take_equation(self, record: Json) -> None:
        """Its count is exact, where the rows that were read may not reach back to the baseline's start."""
        if record["ts"] > self.saved_ts and any(record["outputs"].values()):
            self._predicted_ts = max(self._predicted_ts, record["ts"])
        if (told := record.get("baseline")) and record["ts"] > self._baseline.ts:
            rows = int(told["rows"])
            self._baseline = BaselineCount(record["ts"], rows, rows >= int(told["wanted"]))

    @property
    def calibrated(self) -> bool:
        return self._predicted_ts > self._calibrating.last_ts

    def wants_rows_before(self, ts: int) -> bool:
        return ts > self._predicted_ts or not (self.silence.knows_each_pace or self.has_baseline)

    @property
    def calibration(self) -> Json:
        """That of the output which is furthest behind, as all wait for it."""
        wanted = self.blueprint.settings.calibration
        rows = wanted if self.calibrated else min(self.calibration_rows().values())
        return {"rows": rows, "wanted": wanted, "done": self.calibrated}

    def calibration_rows(self) -> dict[str, int]:
        counts = {}
        for name in self.blueprint.spec.outputs:
            saved = self._saved_rows.get(name, 0) if self._predicted_ts == NEVER else 0
            runs = self._measured[name].runs_after(self._predicted_ts)
            since = sum(self._calibrating.count_within(*run) for run in runs)
            counts[name] = min(saved + since, self.blueprint.settings.calibration)
        if self.blueprint.spec.missing_inputs == "estimate":  # it starts without an output that has no values
            return {name: count for name, count in counts.items() if count} or counts
        return counts

    @property
    def baseline(self) -> Json | None:
        if (wanted := self.blueprint.spec.baseline) is None:
            return None
        ts, rows, done = self._baseline
        if self.judged_ts > ts:
            ts, done = self.judged_ts, True
        if not self.calibrated and (reset_ts := self._reset_ts) > ts:
            ts, rows, done = reset_ts - 1, 0, False
        rows = wanted if done else min(rows + self.silence.running_rows_after(ts), wanted)
        return {"rows": rows, "wanted": wanted, "done": rows == wanted}

    @property
    def has_baseline(self) -> bool:
        return bool((baseline := self.baseline) and baseline["done"])

    @property
    def _reset_ts(self) -> int:
        """The first row of a calibration that follows predictions."""
        runs = [] if self._predicted_ts == NEVER else self._calibrating.runs_after(self._predicted_ts)
        return runs[0][0] if runs else NEVER

    def silent_channels(self, standing: Iterable[Json]) -> list[str]:
        raised = [each["channel"] for each in standing if each["kind"] == SILENT]
        return self.silence.names(raised, has_baseline=self.has_baseline)
