"""`brsl init`: print a commented plant file that fits a historian export."""

import argparse
import shlex
import sys
from contextlib import ExitStack

from app.commands.file_options import add_file_arguments, read_options, reading_flags
from app.commands.progress import Progress

MOST_FILES_SHOWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="historian exports")
    parser.add_argument(
        "--outputs",
        metavar="A,B",
        action="append",
        required=True,
        help="the tags to predict, as the file spells them; d(TAG) is a rate, and {unit} a unit's name",
    )
    parser.add_argument(
        "--inputs",
        metavar="A,B",
        action="append",
        help="the tags to predict from (default: all that are of use)",
    )
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from app.init.tags import possible_tags
    from producers.historian import survey_history

    known = possible_tags([*args.outputs, *(args.inputs or ())])
    with Progress("init") as progress, ExitStack() as stack:
        progress.begin("reading", counted="lines")
        history = stack.enter_context(
            survey_history(args.files, known, read_options(args), on_lines=progress.reach)
        )
        progress.begin("studying the tags, and trying dictionaries")
        # The engine is slow to load, and a file that is refused does not need it.
        from app.init.proposal import Planner
        from app.init.writing import plant_file
        from app.plant import parse_plant

        proposal, notes = Planner(history, args.outputs, args.inputs).propose(), history.counts.lines()

    flags = reading_flags(args)
    files = args.files if len(args.files) <= MOST_FILES_SHOWN else ["FILE..."]
    command = shlex.join(["brsl", "backtest", "plant.toml", *files, *flags, "--out", "results"])
    text = plant_file(proposal, command, bool(flags), notes)
    parse_plant(text, "the proposed plant file")
    # TOML is UTF-8 whatever the terminal's encoding.
    sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()
    print(*notes, *(f"warning: {warning}" for warning in proposal.warnings), sep="\n", file=sys.stderr)
    return 0
