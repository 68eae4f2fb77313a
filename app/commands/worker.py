"""`brsl worker`: learn from the sample topics and publish, until stopped."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path
from typing import NoReturn

from app.commands.arguments import port_or_any, positive_count, seconds_between
from topics.errors import RunError, UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plant", metavar="PLANT", help="the plant file")
    add(
        "--data-dir",
        type=Path,
        metavar="DIR",
        help="this worker's own directory (default: brsl-data/PREFIX-PORT)",
    )
    add(
        "--port",
        type=port_or_any,
        default=6066,
        help="of the plant page and /metrics (default: 6066)",
    )
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    for flag, default, shortest, longest, about in (
        ("--checkpoint-every", 60, 0.1, 86_400, "the most work that a crash makes a partition do again"),
        ("--session-timeout", 10, 1, 1800, "how long the group waits for a dead worker"),
        (
            "--delivery-timeout",
            60,
            1,
            900,
            "how long a write may take before going back to the last checkpoint",
        ),
    ):
        kind = seconds_between(shortest, longest)
        add(flag, type=kind, default=default, metavar="TIME", help=f"{about} (default: {default}s)")
    add(
        "--max-units",
        type=positive_count,
        metavar="N",
        help="refuse further new units (default: 20000)",
    )
    add("--log-format", choices=["text", "json"], default="text", help="of the log on stderr (default: text)")
    add("--verbose", action="store_true", help="also log what Faust and aiokafka say")


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant

    plant = load_plant(args.plant)

    import asyncio
    import logging

    from app.plant.limits import MAX_UNITS_PER_WORKER
    from app.worker.logs import configure_logging
    from app.worker.main import run_worker
    from app.worker.options import Options

    configure_logging(args.log_format, args.verbose)
    options = Options(
        data_dir=args.data_dir or Path("brsl-data", f"{plant.kafka.prefix}-{args.port}"),
        host=args.host,
        port=args.port,
        checkpoint_every_s=args.checkpoint_every,
        session_timeout_s=args.session_timeout,
        delivery_timeout_s=args.delivery_timeout,
        max_units=args.max_units or MAX_UNITS_PER_WORKER,
    )
    log, loop = logging.getLogger("brsl.worker"), asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    try:
        loop.run_until_complete(run_worker(plant, options))
    except (UserError, RunError, OSError) as error:
        if args.log_format == "json":
            log.error("%s", error)
        else:
            print(f"brsl worker: {error}", file=sys.stderr)
        leave(2 if isinstance(error, UserError) else 1)
    except Exception:
        log.exception("stopped by an unexpected error; the next start takes up the last checkpoint")
        leave(1)
    leave(0)


def leave(status: int) -> NoReturn:
    """Python would wait for the Kafka clients' threads, and during an outage those never end."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
