"""`brsl bridge`: split a gateway's many-tag topic into the sample topics."""

from __future__ import annotations

import argparse
import re
import signal
import threading
from typing import TYPE_CHECKING

from app.commands.arguments import unit_name
from topics.errors import UserError

if TYPE_CHECKING:
    from app.plant import Plant
    from producers.bridge import Splitter

FORMATS = ("telegraf", "opc-ua", "kepware", "umh", "sparkplug", "json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plant", metavar="PLANT", help="the plant file; each channel's `tag` picks its readings"
    )
    parser.add_argument("--topic", required=True, help="the gateway's topic")
    parser.add_argument("--format", choices=FORMATS, default="json")
    parser.add_argument(
        "--time-unit", choices=["s", "ms", "us", "ns"], help="of numeric times (default: ms; s for telegraf)"
    )
    units = parser.add_argument_group("the unit, where no tag holds {unit} (default: the record's key)")
    unit = units.add_mutually_exclusive_group()
    unit.add_argument("--unit-path", metavar="PATH", help="where a message names it, as in tags.unit")
    unit.add_argument("--unit", type=unit_name, metavar="U", help="the same for every message")
    paths = parser.add_argument_group("paths for --format json")
    paths.add_argument("--each", metavar="PATH", help="the list of readings, if a message holds several")
    paths.add_argument("--tag-path", metavar="PATH", help="the tag's name (default: tag)")
    paths.add_argument("--time", metavar="PATH", help="default: ts")
    paths.add_argument("--value", metavar="PATH", help="default: value")
    paths.add_argument("--quality", metavar="PATH", help="default: none")
    paths.add_argument(
        "--quality-scheme", choices=["opc-ua", "opc-da", "boolean"], help="of numeric qualities"
    )


def run(args: argparse.Namespace) -> int:
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics
    from producers.bridge import Bridge
    from topics.admin import TopicSpec, check_topics

    plant = load_plant(args.plant)
    splitter = build_splitter(args, plant)
    written = {*map(plant.topics.samples, splitter.patterns), plant.topics.dead_letters}
    if args.topic in written:
        raise UserError(f"the bridge writes to {args.topic}. Give --topic the gateway's topic.")
    check_plant_topics(plant, only=written)
    check_topics(plant.kafka, [TopicSpec(args.topic, foreign=True, gateway_format=args.format)])

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    bridge = Bridge(plant.kafka, args.topic, splitter)
    print(f"Bridging {args.topic} to {len(splitter.patterns)} sample topics. Ctrl-C stops it.", flush=True)
    bridge.run(stop.is_set)
    print(
        f"read {bridge.messages:,} messages: {bridge.samples:,} samples sent, "
        f"{splitter.unknown_readings:,} readings of other tags skipped, "
        f"{bridge.dead_letters.total():,} dead letters"
    )
    return 0


def build_splitter(args: argparse.Namespace, plant: Plant) -> Splitter:
    from pydantic import ValidationError

    from producers.bridge import MAX_MESSAGE_BYTES, Splitter
    from topics.decoding.decoder import Decoder
    from topics.gateway import MessageFormat, parse_path

    keys = {key: value for key in MessageFormat.model_fields if (value := getattr(args, key)) is not None}
    try:
        form = MessageFormat.model_validate(({"tag_path": "tag"} if args.format == "json" else {}) | keys)
    except ValidationError as error:
        fault = error.errors()[0]
        words = [*(f"--{key}" for key in fault["loc"]), fault["msg"].removeprefix("Value error, ")]
        raise UserError(re.sub(r"(?<=[a-z])_(?=[a-z])", "-", " ".join(words)) + ".") from None
    try:
        unit_path = None if args.unit_path is None else parse_path(args.unit_path)
    except ValueError as error:
        raise UserError(f"--unit-path {error}.") from None
    tags = {name: tag for name, tag in plant.tags.items() if not plant.channels[name].gateway}
    if not tags:
        raise UserError(
            "every channel has a `gateway` table, so workers read no sample topic. "
            "Remove those tables to use the bridge, and give each channel its `tag`."
        )
    if form.format == "umh" and not (args.unit or unit_path or any("{unit}" in tag for tag in tags.values())):
        raise UserError(
            "umh's keys are tags, so nothing names the unit. Give --unit, or put {unit} in each channel's "
            'tag, as in "umh.v1.acme.{unit}._raw.fuel".'
        )
    decoder = Decoder(plant.kafka.schema_registry, MAX_MESSAGE_BYTES)
    return Splitter(form, tags, args.unit, unit_path, decoder)
