"""What `backtest` and `replay` share as they feed history to a plant's models."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from topics.errors import UserError

if TYPE_CHECKING:
    from rich.progress import Progress

    from app.plant import Plant


def progress_bar() -> Progress:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)


def check_units(plant: Plant, units: Sequence[str]) -> None:
    ignored = [unit for unit in units if not any(model.covers(unit) for model in plant.models.values())]
    names = ", ".join(map(repr, ignored[:10])) + ", ..." * (len(ignored) > 10)
    if ignored and len(ignored) == len(units):
        raise UserError(f"no model's `units` matches the data's ({names}). Set --unit, or change `units`.")
    if ignored:
        print(f"warning: no model's `units` matches these, so they are ignored: {names}", file=sys.stderr)
