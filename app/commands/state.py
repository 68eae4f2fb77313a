"""`brsl state`: back up, restore or forget what the units have learned."""

import argparse
from collections.abc import Collection
from pathlib import Path

from app.commands.arguments import unit_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def add_action(name: str, summary: str) -> argparse.ArgumentParser:
        action = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        action.add_argument("plant", metavar="PLANT", help="the plant file")
        return action

    export = add_action("export", "write every unit's state to one file; workers may go on running")
    export.add_argument("file", metavar="FILE", type=Path, help="the file to write")
    restore = add_action("import", "put an export into this plant's topics, on any cluster")
    restore.add_argument("file", metavar="FILE", type=Path, help="what `brsl state export` wrote")
    restore.add_argument(
        "--unit", metavar="U", type=unit_name, action="append", help="only this unit; may be repeated"
    )
    restore.add_argument("--model", metavar="M", help="only this model")
    restore.add_argument(
        "--replace", action="store_true", help="overwrite states that the units already have"
    )
    remove = add_action("remove", "forget a unit everywhere, and clear its conditions")
    remove.add_argument("--unit", metavar="U", type=unit_name, required=True, help="the unit to forget")


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant

    plant = load_plant(args.plant)
    if args.action == "export":
        from app.upkeep.exporting import Export

        export = Export(plant)
        export.write(args.file)
        print(f"Exported {in_words(export.keys)} to {args.file}.")
    elif args.action == "import":
        from app.upkeep.importing import Import

        restore = Import(plant, args.file, args.unit or (), args.model, replace=args.replace)
        restore.run()
        print(f"Imported {in_words(restore.entries)} into {plant.topics.state}.")
    else:
        from app.upkeep.edit_costs import count_of
        from app.upkeep.removing import Removal

        removal = Removal(plant, args.unit)
        removal.run()
        print(
            f"Removed unit {args.unit!r} from {count_of(len(removal.keys), 'model')}, and cleared "
            f"{count_of(removal.cleared, 'condition')}. If it sends more samples, it starts as a new unit."
        )
    return 0


def in_words(keys: Collection[bytes]) -> str:
    from app.upkeep.edit_costs import count_of
    from topics.records import names_of

    return f"{count_of(len(keys), 'state')} of {count_of(len({names_of(key)[1] for key in keys}), 'unit')}"
