"""`brsl demo`: a broker, a worker and a simulated plant in one go."""

import argparse

from app.commands.arguments import port_number
from topics.errors import UserError

USUAL_PORT = 6066


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--headless",
        action="store_true",
        help="open no browser, end by itself, and fail if a row is missing or a fault is misjudged",
    )
    parser.add_argument(
        "--port",
        type=port_number,
        metavar="N",
        help=f"of the plant page (default: {USUAL_PORT}, or a free one)",
    )


def run(args: argparse.Namespace) -> int:
    from app.broker.ports import free_port, is_free
    from app.demo.director import run_demo

    if args.port and not is_free(args.port):
        raise UserError(f"port {args.port} is not free. Stop what uses it, or give another with --port.")
    port = args.port or (USUAL_PORT if not args.headless and is_free(USUAL_PORT) else free_port())
    return run_demo(port, args.headless)
