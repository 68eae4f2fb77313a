"""How far one model of one unit has come: its last checkpoint, brought up to date by its records since."""

from collections import defaultdict, deque

import numpy as np

from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER, REMEMBERED_SAMPLES
from app.upkeep.standing import ConditionHistory, Json, standing_records, subject
from app.upkeep.stored import OpenState, baseline_rows
from brsl_engine.monitoring.detector import CLEARED, SILENT
from brsl_engine.results import CALIBRATING, OFF, OK, STATUS_NAMES

# A channel is silent once it has missed this many rows, and this many of its own usual intervals.
SILENT_ROWS, SILENT_INTERVALS = 5, 3


class UnitProgress:
    def __init__(self, blueprint: Blueprint, unit: str) -> None:
        self.blueprint, self.unit = blueprint, unit
        self.damaged = self.calibrated = False
        self.calibration_rows = self.baseline_rows = 0
        self.last_row_ts = NEVER
        self.last_row: Json | None = None
        self.published_ms: int | None = None
        self.conditions: dict[tuple[str, str], Json] = {}
        self._saved_row_ts = self._first_row_ts = NEVER
        self._good_ts: dict[str, int] = {}
        """By channel, the last time for which it had a good value."""
        self._heard_ts: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=REMEMBERED_SAMPLES))
        """By an output's channel, the times of its last good values."""
        self._commanded_ms = NEVER

    def take_state(self, state: OpenState) -> None:
        self.calibrated, self.calibration_rows = state.model.calibrated, state.model.rows
        self.baseline_rows = baseline_rows(state.monitor)
        self._commanded_ms = state.header["last_command"][1]
        self.last_row_ts = self._saved_row_ts = state.last_row_ts
        standing = standing_records(self.blueprint.plant, state)
        self.conditions = {subject(each): each for each in standing}
        all_ts, all_values, start = state.arrays["used_ts"].cumsum(), state.arrays["used_values"], 0
        if len(all_ts):
            self._first_row_ts = int(all_ts.min())
        for column_name, saved in state.header["channels"]:
            used = slice(start, start := start + saved["used"])
            if column := next((each for each in self.blueprint.columns if each.channel == column_name), None):
                ts, values = all_ts[used], all_values[used]
                good = np.flatnonzero(
                    (values >= np.float32(column.lowest)) & (values <= np.float32(column.highest))
                )
                if len(good):
                    held_ts = int(ts[good[-1]]) + column.hold_ms - self.blueprint.spec.period_ms
                    self._good_ts[column_name] = min([held_ts, *ts[good[-1] + 1 :][:1].tolist()])
                if not column.is_input:
                    self._heard_ts[column_name].extend(ts[good].tolist())

    def take_row(self, row: Json, published_ms: int) -> None:
        """In the order of publication. Rows that the state holds, and repeats, add nothing."""
        ts, status, spec = row["ts"], row["status"], self.blueprint.spec
        if ts == self.last_row_ts:
            self.last_row, self.published_ms = row, published_ms
        # An import, or a command that winds time back, makes the rows before it void.
        if ts <= self.last_row_ts or published_ms < self._commanded_ms:
            return
        self.last_row_ts, self.last_row, self.published_ms = ts, row, published_ms
        if self._first_row_ts == NEVER:
            self._first_row_ts = ts
        measured = {
            name for name, cell in row["outputs"].items() if cell and cell.get("measured") is not None
        }
        measured |= {result["output"] for result in row.get("results", ())}
        heard = {
            channel
            for name, channel in zip(spec.outputs, spec.output_channels, strict=True)
            if name in measured
        }
        for channel in heard | (set(spec.inputs) - set(row.get("missing", ()))):
            self._good_ts[channel] = ts
        for channel in heard - set(spec.inputs):
            self._heard_ts[channel].append(ts)
        self.baseline_rows += status != STATUS_NAMES[OFF]
        if status == STATUS_NAMES[OK]:
            self.calibrated = True
        elif status == STATUS_NAMES[CALIBRATING]:
            if self.calibrated:  # an edit of the plant file has made it start again
                self.calibrated, self.calibration_rows = False, 0
            self.calibration_rows += bool(measured)

    def take_equation(self, record: Json) -> None:
        """Its count is exact, where the rows that were read may not reach back to the checkpoint."""
        if record["ts"] > self._saved_row_ts and isinstance(baseline := record.get("baseline"), dict):
            self.baseline_rows = max(self.baseline_rows, baseline["rows"])

    def take_conditions(self, history: ConditionHistory) -> None:
        """Only what is newer than the state, since the topic may have lost a raise or never had a clear."""
        for about, latest in {subject(episode[-1]): episode[-1] for episode in history.episodes}.items():
            if latest["ts"] > self._saved_row_ts:
                self.conditions[about] = latest
                if latest["state"] == CLEARED:
                    del self.conditions[about]

    def silent_channels(self) -> list[str]:
        """As of the last row. A held input is silent only once its hold has run out."""
        silent, period_ms = (
            {channel for kind, channel in self.conditions if kind == SILENT},
            self.blueprint.spec.period_ms,
        )
        is_off = self.last_row is not None and self.last_row["status"] == STATUS_NAMES[OFF]
        for column in () if is_off or self.last_row_ts == NEVER else self.blueprint.columns:
            name, times = column.channel, self._heard_ts[column.channel]
            if len(times) < 2 and not (column.is_input or column.makes_rows):
                continue  # nothing says how often a laboratory reports until it has done so twice
            interval_ms = np.median(np.diff(times)) if len(times) > 1 else 0
            limit_ms = max(SILENT_ROWS * period_ms, SILENT_INTERVALS * int(interval_ms))
            good_ts = self._good_ts.get(name, self._first_row_ts - period_ms + column.delay_rows * period_ms)
            if self.last_row_ts - good_ts >= limit_ms:
                silent.add(name)
        return sorted(silent)
