"""What a plant file would cost the states that are stored, found by opening them as a worker would."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from app.pipeline import state
from app.pipeline.edits import misfit
from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant import Plant
from app.plant.blueprint import Blueprint, blueprints
from app.plant.silence import in_words
from app.rows.aligner import Grid
from app.upkeep.stored import OpenState, as_a_trial, baseline_rows, open_if_sound, read_partitions
from app.upkeep.topic_access import PartitionReader
from brsl_engine import Model, Monitor
from brsl_engine.monitoring.snapshot import from_data
from brsl_engine.monitoring.team import members_of
from brsl_engine.numerics.compiling import Floats
from topics.admin import listed, warn
from topics.cluster import connect
from topics.errors import RunError, UserError
from topics.records import names_of

WATCHED = ("period", "inputs", "outputs", "delay")  # the parts of a model's meaning that a baseline rests on


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


class EditCosts:
    def __init__(self, plant: Plant) -> None:
        self._grids = {blueprint.name: Grid(blueprint) for blueprint in blueprints(plant)}
        self._units: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        """By model and loss."""
        self.states = self.kept_models = 0

    def add(self, stored: OpenState) -> bool:
        """False if the plant file has no place for it."""
        model, unit = names_of(stored.key)
        grid = self._grids.get(model)
        self.states += 1
        if grid is None or not grid.blueprint.spec.covers(unit):
            why = "its `units` do not match" if grid else "the plant file has no model of this name"
            self._units[model, f"would not be run, as {why}"].add(unit)
            return False
        for loss in self._losses(stored, grid, unit):
            self._units[model, loss].add(unit)
        return True

    def _losses(self, stored: OpenState, grid: Grid, unit: str) -> Iterator[str]:
        blueprint, stats = grid.blueprint, Stats()
        with as_a_trial():
            pipeline = state.restore(stored.stored, grid, unit, stats)
        other_rule = stored.model.missing_inputs != blueprint.spec.missing_inputs
        changed = misfit(stored.header, stored.model, blueprint)
        calibration = span(blueprint.settings.calibration, blueprint.spec.period_ms)
        if stats.recalibrations:
            yield f"would recalibrate ({calibration}), as the plant file changes its {changed}"
        else:
            self.kept_models += 1
            if changed or other_rule:
                yield from waits(pipeline.model, calibration)
        if stored.monitor:
            yield from baseline_losses(stored.monitor, pipeline.monitor, blueprint, stored.header["meaning"])
        yield from clears(stored, pipeline)

    def lines(self) -> Iterator[str]:
        for (model, loss), units in sorted(self._units.items()):
            names = listed([repr(unit) for unit in sorted(units)])
            yield f"model {model!r} of {count_of(len(units), 'unit')} ({names}) {loss}"


def waits(model: Model, calibration: str) -> Iterator[str]:
    """For what has no past in the state."""
    outputs = [name for name in model.left_out if name in model.dictionary.outputs]
    if outputs and model.missing_inputs == "skip":
        yield (
            f"would keep what it has learned, but predict nothing until {listed(outputs)} has calibrated "
            f'({calibration}); with missing_inputs = "estimate" its other outputs would go on'
        )
    elif model.left_out:
        without = listed(list(model.left_out))
        yield f"would go on without {without} until that has calibrated ({calibration})"


def baseline_losses(
    old: Monitor, new: Monitor | None, blueprint: Blueprint, was: dict[str, Any]
) -> Iterator[str]:
    if not any(baseline_rows(member.monitor) for member in members_of(old)):
        return
    if new is None:
        yield "would lose the baseline, as the plant file has no `baseline`"
        return
    learning = span(blueprint.spec.baseline or 0, blueprint.spec.period_ms)
    fresh = [member for member in members_of(new) if not baseline_rows(member.monitor)]
    if len(fresh) == len(members_of(new)):
        loss = "lose the baseline" if old.has_baseline else "lose an unfinished baseline"
        changed = ", ".join(key for key in WATCHED if was[key] != blueprint.meaning[key])
        yield f"would {loss} and learn a new one ({learning}), as the plant file changes its {changed}"
        return
    for member in fresh:
        if lost := sorted(member.charted.intersection(old.dictionary.outputs)):
            yield f"would lose the baseline of {listed(lost)} and learn a new one ({learning})"
        if added := sorted(member.sensed.difference(lost)):
            yield f"would watch {listed(added)} only once that has a baseline ({learning})"
    before, after = limits_in(old), limits_in(new)
    if blunted := sorted(name for name in after.keys() & before.keys() if (after[name] > before[name]).any()):
        yield f"would keep the baseline of {listed(blunted)} with wider limits, until `brsl accept`"


def limits_in(monitor: Monitor) -> dict[str, Floats]:
    """Of each output that has charts; infinite for a chart that it lacks."""
    limits: dict[str, Floats] = {}
    for member in members_of(monitor):
        member.monitor._baseline.fit()
        outputs = member.monitor.dictionary.outputs
        for charts in (lane.deviations.charts for lane in member.monitor._baseline.lanes):
            table = np.where(charts.charted, charts.limit, np.inf).reshape(-1, len(outputs))
            own = zip(outputs, table.T, strict=True)
            limits |= {name: each for name, each in own if name in member.charted and np.isfinite(each).any()}
    return limits


def clears(stored: OpenState, pipeline: UnitPipeline) -> Iterator[str]:
    """Less those that a command had already ended."""
    old, new = stored.monitor, pipeline.monitor
    ended = [*from_data(stored.header["orphans"]), *(old._ended if old else ())]
    ending = [*pipeline.watchkeeper.orphans, *(new._ended if new else ())]
    if names := sorted(f"{each.kind} {each.channel}" for each in ending if each not in ended):
        yield f"would clear what stands and is no longer watched: {listed(names)}"


def span(rows: int, period_ms: int) -> str:
    return f"{rows:,} rows, at least {in_words(rows * period_ms)}"


def describe_costs(plant: Plant) -> list[str]:
    """Nothing if no state is stored."""
    costs = EditCosts(plant)
    if plant.topics.state not in connect(plant.kafka).partitions:
        return []
    try:
        with PartitionReader(plant.kafka) as reader:
            for partition in read_partitions(reader, plant.topics.state):
                for key, stored in partition.states():
                    if (opened := open_if_sound(key, stored)) and not opened.is_blank:
                        costs.add(opened)
    except (RunError, UserError) as failure:
        warn(f"{failure} So it is not known what this plant file would cost the stored states")
        return []
    if lines := list(costs.lines()):
        return ["With this plant file:", *(f"  {line}" for line in lines)]
    return (
        [f"This plant file keeps all that is learned ({count_of(costs.states, 'state')})."]
        if costs.states
        else []
    )
