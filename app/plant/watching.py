"""What a model's `baseline` comes to."""

from typing import TYPE_CHECKING

import brsl_engine
from app.plant.blueprint import Blueprint

if TYPE_CHECKING:
    from brsl_engine import Monitor


def new_monitor(blueprint: Blueprint) -> "Monitor | None":
    spec = blueprint.spec
    if spec.baseline is None:
        return None
    holds = {
        column.channel: -(-column.hold_ms // spec.period_ms)
        for column in blueprint.columns
        if column.hold_ms > spec.period_ms
    }
    return brsl_engine.Monitor(
        blueprint.dictionary,
        spec.baseline,
        delays=blueprint.delays,
        holds=holds,
        fit_within=spec.fit_within_ms // spec.period_ms,
    )


def check_watching(blueprint: Blueprint) -> None:
    """Raises ValueError."""
    _ = blueprint.running
    new_monitor(blueprint)
