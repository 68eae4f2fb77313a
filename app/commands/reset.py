"""`brsl reset`: recalibrate one unit, or start it from a fitted model."""

import argparse
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from app.commands.arguments import check_unit_flag
from topics.errors import RunError, UserError

if TYPE_CHECKING:
    from app.plant import Plant
    from app.plant.blueprint import Blueprint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument("--unit", metavar="U", required=True, help="the unit to reset")
    parser.add_argument("--model", metavar="M", help="only this model (default: all of the unit's)")
    parser.add_argument(
        "--from",
        dest="source",
        metavar="DIR",
        type=Path,
        help="start from the models that `backtest --out DIR` fitted",
    )
    parser.add_argument("--from-unit", metavar="U", help="the fitted unit (default: --unit, or the only one)")


def run(args: argparse.Namespace) -> int:
    from app.pipeline.control import Reset
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics
    from topics.publisher import Publisher

    plant = load_plant(args.plant)
    if args.from_unit is not None and args.source is None:
        raise UserError("--from-unit chooses among fitted models; give --from as well.")
    unit = args.unit
    check_unit_flag(unit)
    issued_ts = time.time_ns() // 1_000_000
    resets = [
        Reset(blueprint.name, issued_ts, fitted_state(args, blueprint) if args.source else None)
        for blueprint in chosen_models(plant, unit, args.model)
    ]
    check_plant_topics(plant, only={plant.topics.control, *plant.sample_topics.values()})
    if args.source is None:
        warn_if_unknown(plant, unit)
    with Publisher(plant.kafka) as publisher:
        for reset in resets:
            publisher.send(plant.topics.control, unit.encode(), reset.encode())
    outcome = "starts from the fitted model" if args.source else "recalibrates"
    for reset in resets:
        print(f"model {reset.model!r} of unit {unit!r} {outcome} as soon as its worker reads the command")
    return 0


def warn_if_unknown(plant: "Plant", unit: str) -> None:
    """A misspelt name would otherwise look like success."""
    from producers.learned import read_learned

    try:
        if not read_learned(plant.kafka, plant.models, [unit]):
            print(
                f"warning: unit {unit!r} has published no equation; is its name spelt right?", file=sys.stderr
            )
    except RunError as failure:
        print(f"warning: {failure} So it is not known whether unit {unit!r} exists.", file=sys.stderr)


def chosen_models(plant: "Plant", unit: str, model: str | None) -> list["Blueprint"]:
    from app.plant.blueprint import blueprints
    from topics.plant_tables import suggestion

    if model is not None and model not in plant.models:
        raise UserError(f"there is no model {model!r}; {suggestion(model, plant.models)}")
    chosen = [each for each in blueprints(plant) if model in (None, each.name) and each.spec.covers(unit)]
    if not chosen:
        raise UserError(f"no such model has unit {unit!r}. Check --unit against `units` in the plant file.")
    return chosen


def fitted_state(args: argparse.Namespace, blueprint: "Blueprint") -> bytes:
    from app.backtest.fitted import read_fitted
    from app.pipeline.control import fitted_model
    from topics.samples import BadRecord

    unit = args.from_unit or args.unit
    fitted = read_fitted(args.source, blueprint.name, unit, or_the_only_unit=args.from_unit is None)
    try:
        fitted_model(fitted, blueprint)
    except BadRecord as problem:
        raise UserError(f"model {blueprint.name!r}: {problem.detail}.") from None
    return fitted
