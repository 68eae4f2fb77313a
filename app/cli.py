"""The `brsl` command: picks a subcommand and turns errors into exit statuses."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from topics.errors import RunError, UserError

COMMANDS = {
    "demo": "run a broker, a worker and a simulated plant in one go",
    "init": "print a plant file that fits a historian export",
    "backtest": "run the worker's pipeline on files, with no Kafka",
    "simulate": "write a simulated plant's data and plant file",
    "broker": "run a local single-node Apache Kafka",
    "topics": "create or check every topic",
    "worker": "run one worker; start more to scale out",
    "replay": "send files or a simulated plant to the sample topics",
    "bridge": "split a gateway's many-tag topic into the sample topics",
    "alarms": "print conditions and support changes, and forward them",
    "accept": "take a unit as healthy, and learn a new baseline",
    "reset": "recalibrate one unit, or start it from a fitted model",
    "status": "say what each unit is doing, and why it is not predicting",
    "state": "back up, restore or forget what the units have learned",
}
BLAS_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print("brsl", version("brsl"))
        parser.exit()


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command's module is imported, so that help is instant."""
    parser = argparse.ArgumentParser(
        prog="brsl", description="Sparse, readable plant equations that learn from Kafka streams."
    )
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # An abbreviated flag would stop working as soon as a similar flag was added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"app.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small, and threads would make sums depend on the machine's core count.
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    try:
        return int(args.run(args))
    except UserError as error:
        print(f"brsl {args.command}: {error}", file=sys.stderr)
        return 2
    except (RunError, OSError) as error:
        print(f"brsl {args.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"brsl {args.command}: interrupted", file=sys.stderr)
        return 1
