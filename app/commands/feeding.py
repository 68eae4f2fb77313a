"""What `backtest` and `replay` share as they feed history to a plant's models."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING

from app.commands.file_options import flag_words, read_options
from topics.errors import UserError

if TYPE_CHECKING:
    from app.commands.progress import Progress
    from app.plant import Plant
    from producers.historian import History


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        metavar="NAME",
        action="append",
        help="only this model; may be repeated (default: all that apply to the data's units)",
    )


def with_models(plant: Plant, names: Collection[str] | None) -> Plant:
    """The plant as if its file had only these models; None keeps them all."""
    from topics.plant_tables import suggestion

    if names is None:
        return plant
    for name in names:
        if name not in plant.models:
            raise UserError(f"--model: there is no model {name!r}; {suggestion(name, plant.models)}")
    # A plain copy would keep what the whole plant has cached, such as its channels.
    tables = {table: getattr(plant, table) for table in type(plant).model_fields}
    tables["models"] = {name: model for name, model in plant.models.items() if name in names}
    return plant.model_construct(**tables)


def models_of(plant: Plant, units: Iterable[str]) -> list[str]:
    units = list(units)
    return [name for name, model in plant.models.items() if any(map(model.covers, units))]


def open_files(args: argparse.Namespace, plant: Plant, progress: Progress) -> History:
    """The files must have the tags of the models that apply to their units, and need have no others."""
    from producers.historian import MissingTags, open_history

    @cache
    def needs(unit: str) -> set[str]:
        return {channel for name in models_of(plant, [unit]) for channel in plant.models[name].channels}

    progress.begin("reading", counted="lines")
    try:
        return open_history(args.files, plant.tags, read_options(args), needs, progress.reach)
    except MissingTags as missing:
        whole = [name for name, model in plant.models.items() if missing.found.issuperset(model.channels)]
        if fitting := [name for name in models_of(plant, missing.units) if name in whole]:
            flags = shlex.join(word for name in fitting for word in flag_words("--model", name))
            raise UserError(f"{missing}\nFor only the models whose tags are all there, add {flags}") from None
        if whole:
            raise UserError(
                f"{missing}\nThe files do have the tags of the model {whole[0]!r}, whose `units` are "
                f"{plant.models[whole[0]].units}. Name one of those with --unit."
            ) from None
        raise


def check_units(plant: Plant, units: Sequence[str]) -> None:
    ignored = [unit for unit in units if not models_of(plant, [unit])]
    names = ", ".join(map(repr, ignored[:10])) + ", ..." * (len(ignored) > 10)
    if ignored and len(ignored) == len(units):
        raise UserError(f"no model's `units` matches the data's ({names}). Set --unit, or change `units`.")
    if ignored:
        print(f"warning: no model's `units` matches these, so they are ignored: {names}", file=sys.stderr)
