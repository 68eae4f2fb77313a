"""Bring a stored model and monitor in line with the plant file, keeping all that still applies."""

import logging
from typing import Any

import numpy as np

from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant.blueprint import Blueprint
from app.rows.aligner import Aligner
from brsl_engine import Model, Monitor
from brsl_engine.monitoring.amending import amended
from brsl_engine.soft_sensing.edits.past import Readings

log = logging.getLogger("brsl.state")


def misfit(header: dict[str, Any], model: Model, blueprint: Blueprint) -> str | None:
    """Bring a stored model in line with the plant file, or name what changed too much for that."""
    changed = [key for key, value in blueprint.meaning.items() if header["meaning"].get(key) != value]
    if not changed and header["tuning"] != blueprint.tuning and not model.retune(blueprint.settings):
        keys = sorted({*header["tuning"], *blueprint.tuning})
        changed = [key for key in keys if header["tuning"].get(key) != blueprint.tuning.get(key)]
    if not changed:
        blueprint.equip(model)
    return ", ".join(changed) or None


def take_up(pipeline: UnitPipeline, header: dict[str, Any], monitor: Monitor | None, stats: Stats) -> None:
    """`pipeline` has the stored model and samples, and a new monitor."""
    blueprint, was, watchkeeper = pipeline.blueprint, header["meaning"], pipeline.watchkeeper
    same_rows, shifted = was["period"] == blueprint.meaning["period"], shifted_inputs(was, blueprint.meaning)
    if monitor and watchkeeper.monitor and same_rows:
        watchkeeper.monitor = amended(monitor, watchkeeper.monitor, shifted)
    elif monitor:
        watchkeeper.orphans += monitor.standing

    if not (changed := misfit(header, pipeline.model, blueprint)):
        return
    old, pipeline.model = pipeline.model, blueprint.new_model()
    whose = f"model {blueprint.name!r} of unit {pipeline.unit!r}"
    if same_rows and pipeline.model._take_over(old, recent_readings(pipeline.aligner), shifted):
        waiting = ", ".join(pipeline.model.left_out)
        news = f"; it has yet to calibrate {waiting}" if waiting else ""
        log.info("%s keeps what it has learned, though the plant file changed its %s%s", whose, changed, news)
    else:
        log.warning("recalibrating %s: the plant file changed its %s", whose, changed)
        stats.recalibrations["plant-file"] += 1


def shifted_inputs(was: dict[str, Any], now: dict[str, Any]) -> set[str]:
    """A delayed input's values stand in later rows than their own, so another delay makes other values."""

    def shifts(meaning: dict[str, Any]) -> set[tuple[str, int]]:
        return {(name, rows) for name, rows in meaning["delay"].items() if name in meaning["inputs"]}

    return {name for name, _ in shifts(was) ^ shifts(now)}


def recent_readings(aligner: Aligner) -> Readings:
    """The rows that the samples kept for telling repeats make, under the present plant file."""
    again, blueprint = Aligner(aligner.grid), aligner.grid.blueprint
    for queue, copy in zip(aligner.queues, again.queues, strict=True):
        for ts, value in zip(queue.used_ts, queue.used_values, strict=True):
            copy.add(ts - queue.shift_ms, value, 0)
    channels, inputs = (*blueprint.spec.inputs, *blueprint.spec.outputs), len(blueprint.spec.inputs)
    blocks = list(iter(lambda: again.next_rows(aligner.last_row_ts), None))
    steps = np.concatenate([np.zeros(0, np.int64), *(rows.steps for rows in blocks)])
    values = np.vstack([np.zeros((0, len(channels))), *(rows.values for rows in blocks)])
    for _, step, output, value in (result for rows in blocks for result in rows.results):
        values[steps == step, inputs + output] = value
    values[:, inputs:][:, blueprint.rate_outputs] = np.nan  # single precision is too coarse for differences
    return Readings(channels, steps, values)
