"""What a model's `baseline` and `running` come to."""

from typing import TYPE_CHECKING

import brsl_engine
from app.plant.blueprint import Blueprint
from app.plant.running import RunningRule

if TYPE_CHECKING:
    from brsl_engine import Monitor


def running_rule(blueprint: Blueprint) -> RunningRule | None:
    spec = blueprint.spec
    channels = [None if name in blueprint.delays else name for name in spec.inputs + spec.outputs]
    return None if spec.running is None else RunningRule(spec.running, channels)


def new_monitor(blueprint: Blueprint) -> "Monitor | None":
    spec = blueprint.spec
    if spec.baseline is None:
        return None
    holds = {
        column.channel: -(-column.hold_ms // spec.period_ms)
        for column in blueprint.columns
        if column.hold_ms > spec.period_ms
    }
    return brsl_engine.Monitor(blueprint.dictionary, spec.baseline, delays=blueprint.delays, holds=holds)


def check_watching(blueprint: Blueprint) -> None:
    """Raises ValueError."""
    running_rule(blueprint)
    new_monitor(blueprint)
