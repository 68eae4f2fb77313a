"""`brsl replay`: files or a simulated plant to the sample topics."""

from __future__ import annotations

import argparse
import math
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from app.commands.arguments import check_unit_flag, positive_count, speed_factor
from app.commands.feeding import check_units, progress_bar
from app.commands.file_options import add_file_arguments, open_files
from topics.errors import RunError, UserError

if TYPE_CHECKING:
    from app.plant import Plant
    from producers.fleet import Fleet
    from producers.historian import History
    from producers.learned import Overlap
    from topics.samples import SampleBlock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    files = parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help="historian exports")
    files.required = False  # nargs="*" would refuse files that come after a flag
    parser.add_argument(
        "--speed",
        type=speed_factor,
        metavar="X",
        help="seconds of data per second; 1 is real time (default: as fast as Kafka takes it)",
    )
    parser.add_argument(
        "--single-samples", action="store_true", help="one sample a record, as --speed sends, even flat out"
    )
    add_file_arguments(parser)
    simulated = parser.add_argument_group("a simulated plant, in place of files")
    simulated.add_argument("--benchmark", metavar="NAME", help="a name that `brsl simulate` takes")
    simulated.add_argument("--units", type=positive_count, metavar="N", help="unit-1 to unit-N (default: 1)")
    simulated.add_argument("--seed", type=int, metavar="S", help="unit-K has seed S + K - 1 (default: 0)")
    simulated.add_argument("--rows", type=positive_count, metavar="N", help="default: the plant's own")


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant
    from producers.fleet import Fleet

    check_arguments(args)
    plant = load_plant(args.plant)
    refuse_gateway_channels(plant)
    if args.benchmark:
        check_topics(plant)
        with Fleet(plant.tags) as fleet:
            simulate_units(args, fleet)
            send(args, plant, fleet)
        return 0
    # The files come first, as a fault in them is the likelier one and needs no broker to find.
    with open_files(args, plant) as history:
        check_topics(plant)
        send(args, plant, history)
        print(*history.counts.lines(), sep="\n")
        send_rejects(plant, history)
    return 0


def check_arguments(args: argparse.Namespace) -> None:
    if bool(args.files) == bool(args.benchmark):
        raise UserError("give either the files to replay, or --benchmark NAME.")
    if args.files:
        for flag in ("units", "seed", "rows"):
            if getattr(args, flag) is not None:
                raise UserError(
                    f"--{flag} is for --benchmark. For files there are --unit, --start and --end."
                )
        return
    from producers.simulated import simulate

    simulate(args.benchmark, args.seed or 0, rows=1)  # refuses a wrong name or seed
    for_files = argparse.ArgumentParser()
    add_file_arguments(for_files)
    defaults = vars(for_files.parse_args([]))
    if any(getattr(args, name) != default for name, default in defaults.items() if name != "unit"):
        raise UserError("of the flags for files, such as --start, only --unit goes with --benchmark.")
    if args.unit is not None and (args.units or 1) > 1:
        raise UserError("--unit names one unit; leave it out with --units.")


def refuse_gateway_channels(plant: Plant) -> None:
    for name, channel in plant.channels.items():
        if channel.gateway:
            raise UserError(
                f"the channel {name} is read from the gateway's topic {channel.gateway.topic}, which replay "
                "never writes to. Replay with a copy of the plant file that has another prefix and no "
                "`gateway` tables, or fit the history with `brsl backtest` and then `brsl reset --from`."
            )


def check_topics(plant: Plant) -> None:
    from app.plant.topic_specs import check_plant_topics

    check_plant_topics(plant, only={*plant.sample_topics.values(), plant.topics.dead_letters})


def simulate_units(args: argparse.Namespace, fleet: Fleet) -> None:
    from producers.simulated import simulate

    units = [f"unit-{number}" for number in range(1, (args.units or 1) + 1)]
    if args.unit is not None:
        check_unit_flag(args.unit)
        units = [args.unit]
    with progress_bar() as progress:
        for index, unit in enumerate(progress.track(units, description="simulating")):
            try:
                fleet.add(unit, simulate(args.benchmark, (args.seed or 0) + index, args.rows))
            except MemoryError:
                raise RunError(f"{args.rows} rows do not fit in memory; ask for fewer with --rows.") from None


def send(args: argparse.Namespace, plant: Plant, source: Fleet | History) -> None:
    from producers.replay import Replay
    from topics.publisher import Publisher

    check_units(plant, list(source.units))
    overlap = find_overlap(plant, list(source.units))
    started = time.monotonic()
    with Publisher(plant.kafka) as publisher, progress_bar() as progress, deferred_interrupt() as interrupted:
        task = progress.add_task("replaying", total=source.total_samples)

        def on_progress(sent: int) -> None:
            progress.update(task, completed=sent)
            if interrupted.is_set():
                publisher.flush()
                replay.delivered_samples = sent
                raise KeyboardInterrupt

        replay = Replay(publisher, plant.sample_topics, on_progress)
        slices = watched(source.slices(), overlap)
        try:
            if args.speed or args.single_samples:
                replay.send_singles(slices, args.speed)
            else:
                models = plant.models.values()
                period_ms = math.lcm(*(model.period_ms for model in models))
                replay.send_blocks(slices, period_ms, max(model.tolerance_ms for model in models))
        except (RunError, KeyboardInterrupt):
            done = f"{replay.delivered_samples:,} of {source.total_samples:,}"
            print(f"stopped with at least {done} samples delivered", file=sys.stderr)
            raise
    print(
        f"sent {replay.samples:,} samples of {len(source.units):,} unit{'s' * (len(source.units) != 1)} "
        f"in {replay.records:,} records, in {time.monotonic() - started:.1f} s; Kafka acknowledged them all",
        *overlap.lines(),
        sep="\n",
    )


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """A row left half sent would close with samples missing, so only a second Ctrl-C stops at once."""
    interrupted = threading.Event()

    def note(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield interrupted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def find_overlap(plant: Plant, units: Sequence[str]) -> Overlap:
    from producers.learned import Overlap, read_learned

    try:
        return Overlap(read_learned(plant.kafka, plant.models, units))
    except RunError as failure:
        print(f"warning: {failure} So it is not known what the units have learned.", file=sys.stderr)
        return Overlap({})


def watched(slices: Iterator[list[SampleBlock]], overlap: Overlap) -> Iterator[list[SampleBlock]]:
    """Warns at once, since a paced replay may have hours to go."""
    for blocks in slices:
        warned = bool(overlap.old)
        overlap.count(blocks)
        if overlap.old and not warned:
            unit = next(iter(overlap.old))
            print(f"warning: this data is older than what unit {unit!r} has already learned", file=sys.stderr)
        yield blocks


def send_rejects(plant: Plant, history: History) -> None:
    from topics.publisher import Publisher

    reasons: Counter[str] = Counter()
    with Publisher(plant.kafka) as publisher:
        for reject in history.rejects():
            publisher.send(plant.topics.dead_letters, *reject.as_dead_letter())
            reasons[reject.reason] += 1
    if reasons:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in sorted(reasons.items()))
        print(f"dead letters, sent to {plant.topics.dead_letters}: {counts}")
