"""`brsl replay`: files or a simulated plant to the sample topics."""

from __future__ import annotations

import argparse
import math
import shlex
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from app.commands.arguments import check_unit_flag, positive_count, speed_factor
from app.commands.feeding import add_model_argument, check_units, models_of, open_files, with_models
from app.commands.file_options import add_file_arguments, flag_words
from app.commands.progress import Progress
from topics.errors import RunError, UserError

if TYPE_CHECKING:
    from app.plant import Plant
    from producers.fleet import Fleet
    from producers.historian import History
    from producers.learned import Overlap
    from topics.samples import SampleBlock

FIRST_PROGRESS_S = 20.0  # a slow cluster takes some seconds to answer at all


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
    add_model_argument(parser)
    add_file_arguments(parser)
    simulated = parser.add_argument_group("a simulated plant, in place of files")
    simulated.add_argument("--benchmark", metavar="NAME", help="a benchmark that `brsl simulate` takes")
    simulated.add_argument("--units", type=positive_count, metavar="N", help="unit-1 to unit-N (default: 1)")
    simulated.add_argument("--seed", type=int, metavar="S", help="unit-K has seed S + K - 1 (default: 0)")
    simulated.add_argument("--rows", type=positive_count, metavar="N", help="default: the plant's own")


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant

    check_arguments(args)
    whole = load_plant(args.plant)
    plant = with_models(whole, args.model)
    if all(any(plant.channels[name].gateway for name in model.channels) for model in plant.models.values()):
        refuse_gateway_channels(plant, plant.channels)
    with Progress("replay", FIRST_PROGRESS_S) as progress:
        lines = (replay_benchmark if args.benchmark else replay_files)(args, plant, whole, progress)
    print(*lines, sep="\n")
    return 0


def replay_benchmark(args: argparse.Namespace, plant: Plant, whole: Plant, progress: Progress) -> list[str]:
    from producers.fleet import Fleet
    from producers.simulated import simulate

    units = [f"unit-{number}" for number in range(1, (args.units or 1) + 1)]
    if args.unit is not None:
        check_unit_flag(args.unit)
        units = [args.unit]
    check_units(plant, units)
    plant = with_models(plant, models_of(plant, units))
    check_destinations(plant, whole, plant.channels, units)
    with Fleet(plant.tags) as fleet:
        for index, unit in enumerate(progress.track(units, "simulating", len(units), "units")):
            try:
                fleet.add(unit, simulate(args.benchmark, (args.seed or 0) + index, args.rows))
            except MemoryError:
                raise RunError(f"{args.rows} rows do not fit in memory; ask for fewer with --rows.") from None
        return send(args, plant, fleet, progress)


def replay_files(args: argparse.Namespace, plant: Plant, whole: Plant, progress: Progress) -> list[str]:
    # The files come first, as a fault in them is the likelier one and needs no broker to find.
    with open_files(args, plant, progress) as history:
        check_units(plant, history.units)
        progress.begin("checking the topics")
        check_destinations(plant, whole, {channel for _, channel in history.last_times()}, history.units)
        sent = send(args, plant, history, progress)
        progress.begin("sending the dead letters")
        return [*sent, *history.counts.lines(), *send_rejects(plant, history)]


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


def refuse_gateway_channels(plant: Plant, channels: Collection[str]) -> None:
    for name, channel in plant.channels.items():
        if channel.gateway and name in channels:
            raise UserError(
                f"the channel {name} is read from the gateway's topic {channel.gateway.topic}, which replay "
                "never writes to. Replay with a copy of the plant file that has another prefix and no "
                "`gateway` tables, or fit the history with `brsl backtest` and then `brsl reset --from`."
            )


def check_destinations(plant: Plant, whole: Plant, channels: Collection[str], units: list[str]) -> None:
    """`whole` has the models that --model left out too. The workers run them all."""
    from app.plant.topic_specs import check_plant_topics

    refuse_gateway_channels(plant, channels)
    check_plant_topics(
        whole, only={*(plant.sample_topics[name] for name in channels), plant.topics.dead_letters}
    )
    for name in models_of(whole, units):
        shared = [channel for channel in whole.models[name].channels if channel in channels]
        if name not in plant.models and 0 < len(shared) < len(whole.models[name].channels):
            print(
                f"warning: the model {name} reads {', '.join(shared)} too, so its rows of this time will "
                "close without its other channels. To replay both models, give all their files at once",
                file=sys.stderr,
            )


def send(args: argparse.Namespace, plant: Plant, source: Fleet | History, progress: Progress) -> list[str]:
    from producers.replay import Replay
    from topics.publisher import Publisher

    progress.begin("asking how far the units have come")
    overlap = find_overlap(args.plant, plant, source.last_times())
    started = time.monotonic()
    with Publisher(plant.kafka) as publisher, deferred_interrupt() as interrupted:
        progress.begin("sending", source.total_samples, "samples")

        def on_progress(sent: int) -> None:
            progress.reach(sent)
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
                models = [plant.models[name] for name in models_of(plant, source.units)]
                period_ms = math.lcm(*(model.period_ms for model in models))
                replay.send_blocks(slices, period_ms, max(model.tolerance_ms for model in models))
        except (RunError, KeyboardInterrupt):
            done = f"{replay.delivered_samples:,} of {source.total_samples:,}"
            print(f"stopped with at least {done} samples delivered", file=sys.stderr)
            raise
    return [
        f"sent {replay.samples:,} samples of {len(source.units):,} unit{'s' * (len(source.units) != 1)} "
        f"in {replay.records:,} records, in {time.monotonic() - started:.1f} s; Kafka acknowledged them all",
        *overlap.lines(),
    ]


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


def find_overlap(path: str, plant: Plant, last_times: Mapping[tuple[str, str], int]) -> Overlap:
    """Refuses data of which the workers could use nothing."""
    from app.commands.unit_times import is_all_past, read_last_rows
    from producers.learned import NO_WAY_BACK, Overlap
    from topics.records import iso_time

    try:
        last_rows = read_last_rows(plant, {unit for unit, _ in last_times})
    except RunError as failure:
        print(
            f"warning: {failure} So it is not known whether this data is new to the units.", file=sys.stderr
        )
        return Overlap({})
    learned = {unit: ts for (_, unit), ts in sorted(last_rows.items(), key=lambda item: item[1])}
    if learned and is_all_past(plant, last_times, last_rows):
        unit = min(learned)
        end = max(ts for (own, _), ts in last_times.items() if own == unit)
        rewind = ["brsl", "reset", path, *flag_words("--unit", unit), "--rewind"]
        others = f", and so for {len(learned) - 1:,} more" * (len(learned) > 1)
        raise UserError(
            f"nothing was sent, as the workers would discard it all: unit {unit!r} has already learned up to "
            f"{iso_time(learned[unit])}, while its data here ends at {iso_time(end)}{others}. {NO_WAY_BACK} "
            f"To make the unit forget its model and its time: {shlex.join(rewind)}"
        )
    return Overlap(learned)


def watched(slices: Iterator[list[SampleBlock]], overlap: Overlap) -> Iterator[list[SampleBlock]]:
    """Warns at once, since a paced replay may have hours to go."""
    for blocks in slices:
        warned = bool(overlap.old)
        overlap.count(blocks)
        if overlap.old and not warned:
            unit = next(iter(overlap.old))
            print(f"warning: this data is older than what unit {unit!r} has already learned", file=sys.stderr)
        yield blocks


def send_rejects(plant: Plant, history: History) -> list[str]:
    from topics.publisher import Publisher

    reasons: Counter[str] = Counter()
    with Publisher(plant.kafka) as publisher:
        for reject in history.rejects():
            publisher.send(plant.topics.dead_letters, *reject.as_dead_letter())
            reasons[reject.reason] += 1
    counts = ", ".join(f"{count:,} {reason}" for reason, count in sorted(reasons.items()))
    return [f"dead letters, sent to {plant.topics.dead_letters}: {counts}"] if reasons else []
