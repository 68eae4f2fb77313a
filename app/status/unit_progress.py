"""How far one model of one unit has come, by its records and, where one is at hand, its last checkpoint."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER
from app.status.channel_silence import MOST_RUNS, ChannelSilence
from app.status.row_set import RowSet
from brsl_engine.monitoring.detector import SILENT
from brsl_engine.results import CALIBRATING, OFF, OK, STATUS_NAMES

Json = dict[str, Any]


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
        self._saved_rows: int | None = None
        """Of calibration; None if the state was calibrated, or there is none."""
        self._predicted_ts = NEVER
        period_ms, most_runs = blueprint.spec.period_ms, max(blueprint.settings.calibration, MOST_RUNS)
        self._calibrating = RowSet(period_ms, most_runs)
        self._measured = RowSet(period_ms, most_runs)
        """Rows with a value of any output that came after the state, and while it may still count."""
        self._baseline = BaselineCount(NEVER, 0, done=False)

    def take_state(self, last_row_ts: int, calibration_rows: int | None, baseline: BaselineCount) -> None:
        """`calibration_rows` is None if it is calibrated."""
        self.last_row, self.saved_ts, self._baseline = LastRow(last_row_ts), last_row_ts, baseline
        self._saved_rows = calibration_rows
        if calibration_rows is None:
            self._predicted_ts = max(last_row_ts, NEVER + 1)

    def take_row(self, row: Json, published_ms: int) -> None:
        ts, status, outputs = row["ts"], row["status"], self.blueprint.spec.outputs
        cells, missing = row["outputs"], tuple(map(str, row.get("missing", ())))
        measured = [(cells.get(name) or {}).get("measured") is not None for name in outputs]
        results = [(outputs.index(each["output"]), int(each["ts"])) for each in row.get("results", ())]
        if ts >= self.last_row.ts:
            self.last_row = LastRow(
                ts, status, published_ms, missing, tuple(map(str, row.get("undefined", ())))
            )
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
            for own_ts in [ts] * any(measured) + [own_ts for _, own_ts in results]:
                self._measured.add(own_ts, own_ts)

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
        wanted = rows = self.blueprint.settings.calibration
        if not self.calibrated:
            saved = self._saved_rows if self._predicted_ts == NEVER else 0
            runs = self._measured.runs_after(self._predicted_ts)
            rows = (saved or 0) + sum(self._calibrating.count_within(*run) for run in runs)
        return {"rows": min(rows, wanted), "wanted": wanted, "done": self.calibrated}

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
