"""A unit's last checkpoint, brought up to date by its records since."""

import numpy as np

from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER
from app.status.unit_progress import BaselineCount, Json, UnitProgress
from app.upkeep.standing import ConditionHistory, standing_records, subject
from app.upkeep.stored import OpenState, baseline_rows
from brsl_engine import Model
from brsl_engine.monitoring.detector import CLEARED
from brsl_engine.soft_sensing.angle_learner import AngleLearner


def calibration_rows(model: Model) -> dict[str, int] | None:
    learner, held, outputs_named = model._sensor.learner, 0, model.dictionary.outputs
    if model.missing_inputs == "skip" and set(model.left_out) & set(outputs_named):
        # An edit added an output, and the rows are `calibrating` until a successor has it.
        if not (successor := model._fits.successor):
            return dict.fromkeys(outputs_named, 0)
        learner = successor.runner.sensor.learner
    if learner.calibrated:
        return None
    if isinstance(learner, AngleLearner):
        terms, outputs = np.hsplit(np.isfinite(learner._held), [len(learner._names)])
        learner, held = learner._learner, outputs[terms.all(1)].sum(0)
    return dict(zip(learner.outputs, (learner._calibration._measured().sum(0) + held).tolist(), strict=True))


class StoredProgress:
    def __init__(self, blueprint: Blueprint, unit: str, state: OpenState | None = None) -> None:
        self.progress = UnitProgress(blueprint, unit)
        self.damaged = False
        self.conditions: dict[tuple[str, str], Json] = {}
        self._commanded_ms = NEVER
        if state:
            self._take_state(state)

    def _take_state(self, state: OpenState) -> None:
        progress, blueprint, ts = self.progress, self.progress.blueprint, state.last_row_ts
        has_baseline = state.monitor is not None and state.monitor.has_baseline
        baseline = BaselineCount(ts, baseline_rows(state.monitor), has_baseline)
        progress.take_state(ts, calibration_rows(state.model), baseline)
        self._commanded_ms = state.header["last_command"][1]
        self.conditions = {subject(each): each for each in standing_records(blueprint.plant, state)}
        if ts == NEVER:
            return
        progress.silence.add_state(ts, was_running=state.header["running"])
        all_ts, all_values, start = state.arrays["used_ts"].cumsum(), state.arrays["used_values"], 0
        for channel, saved in state.header["channels"]:
            used = slice(start, start := start + saved["used"])
            if channel in blueprint.spec.channels:
                column = blueprint.spec.channels.index(channel)
                progress.silence.add_samples(column, all_ts[used], all_values[used], ts)

    def take_row(self, row: Json, published_ms: int) -> None:
        # An import, or a command that winds time back, makes the later rows that were sent before it void.
        if row["ts"] <= self.progress.saved_ts or published_ms >= self._commanded_ms:
            self.progress.take_row(row, published_ms)

    def take_equation(self, record: Json, published_ms: int) -> None:
        if published_ms >= self._commanded_ms:
            self.progress.take_equation(record)

    def take_conditions(self, history: ConditionHistory) -> None:
        """Only what is newer than the state, since the topic may have lost a raise or never had a clear."""
        for about, latest in {subject(episode[-1]): episode[-1] for episode in history.episodes}.items():
            if latest["ts"] > self.progress.saved_ts:
                self.conditions[about] = latest
                if latest["state"] == CLEARED:
                    del self.conditions[about]
