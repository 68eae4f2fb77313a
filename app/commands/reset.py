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
    parser.add_argument(
        "--rewind", action="store_true", help="also wind the unit's time back, so that it takes older samples"
    )
    parser.add_argument("--keep-model", action="store_true", help="with --rewind: keep what has been learned")


def run(args: argparse.Namespace) -> int:
    from app.pipeline.control import Reset, Rewind
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics

    plant = load_plant(args.plant)
    if args.from_unit is not None and args.source is None:
        raise UserError("--from-unit chooses among fitted models; give --from as well.")
    if args.keep_model and (args.source or not args.rewind):
        raise UserError("--keep-model only winds time back; give it with --rewind, and without --from.")
    unit = args.unit
    check_unit_flag(unit)
    issued_ts = time.time_ns() // 1_000_000
    models, commands = chosen_models(plant, unit, args.model), []
    for blueprint in models:
        if not args.keep_model:
            fitted = fitted_state(args, blueprint) if args.source else None
            commands.append(Reset(blueprint.name, issued_ts, fitted).encode())
        if args.rewind:
            commands.append(Rewind(blueprint.name, issued_ts, keeps_held=args.keep_model).encode())
    partitions = check_plant_topics(plant, only={plant.topics.control, *plant.sample_topics.values()})
    if args.source is None:
        warn_if_unknown(plant, unit)
    if not args.keep_model:
        # First, since its worker replaces a damaged state as soon as it reads the command.
        clear_lost_conditions(plant, unit, models)
    send_commands(plant, partitions, unit, commands)
    outcome = "starts from the fitted model" if args.source else "recalibrates"
    if args.rewind:
        outcome = (
            f"{'keeps what it has learned' if args.keep_model else outcome} and takes samples of any time"
        )
    for blueprint in models:
        print(f"model {blueprint.name!r} of unit {unit!r} {outcome} as soon as its worker reads the command")
    return 0


def send_commands(plant: "Plant", partitions: int, unit: str, commands: list[bytes]) -> None:
    """To every partition: a unit whose keys come wrapped lives where its producer's hash puts it."""
    from app.pipeline.command_parts import split_command
    from topics.publisher import Publisher

    with Publisher(plant.kafka) as publisher:
        for part in (part for command in commands for part in split_command(command)):
            for partition in range(partitions):
                publisher.send(plant.topics.control, unit.encode(), part, partition=partition)


def clear_lost_conditions(plant: "Plant", unit: str, models: list["Blueprint"]) -> None:
    from app.upkeep.damaged_conditions import clear_if_damaged
    from topics.records import model_key

    try:
        if cleared := clear_if_damaged(plant, [model_key(each.name, unit) for each in models]):
            print(f"cleared what stood in the damaged state of unit {unit!r} (conditions: {cleared})")
    except (RunError, UserError) as failure:
        print(
            f"warning: {failure} So if the state of unit {unit!r} is damaged, its conditions stay standing.",
            file=sys.stderr,
        )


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
    from app.pipeline.control import fitted_parts
    from topics.samples import BadRecord

    unit = args.from_unit or args.unit
    fitted = read_fitted(args.source, blueprint.name, unit, or_the_only_unit=args.from_unit is None)
    try:
        fitted_parts(fitted, blueprint)
    except BadRecord as problem:
        raise UserError(f"model {blueprint.name!r}: {problem.detail}.") from None
    return fitted
