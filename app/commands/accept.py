"""`brsl accept`: take a unit as healthy, and learn a new baseline."""

import argparse
import time

from app.commands.arguments import check_unit_flag
from app.commands.reset import chosen_models, send_commands, warn_if_unknown
from topics.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument("--unit", metavar="U", required=True, help="the unit that is healthy as it is now")
    parser.add_argument("--model", metavar="M", help="only this model (default: all of the unit's)")


def run(args: argparse.Namespace) -> int:
    from app.pipeline.control import Accept
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics

    plant, unit = load_plant(args.plant), args.unit
    check_unit_flag(unit)
    watched = [each for each in chosen_models(plant, unit, args.model) if each.spec.baseline is not None]
    if not watched:
        raise UserError(
            f"unit {unit!r} has no baseline to replace. Give its model one, as in `baseline = 2000`."
        )
    partitions = check_plant_topics(plant, only={plant.topics.control, *plant.sample_topics.values()})
    warn_if_unknown(plant, unit)
    issued_ts = time.time_ns() // 1_000_000
    send_commands(plant, partitions, unit, [Accept(each.name, issued_ts).encode() for each in watched])
    for blueprint in watched:
        print(
            f"model {blueprint.name!r} of unit {unit!r} clears its deviations at its next row, and takes "
            f"the next {blueprint.spec.baseline:,} running rows as its baseline"
        )
    return 0
