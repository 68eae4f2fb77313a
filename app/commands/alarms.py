"""`brsl alarms`: print conditions and support changes, and forward them."""

import argparse
import logging
import os
import re
import sys

LOCAL_PAGE = "http://127.0.0.1:6066/"


def group_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a name; use up to 100 letters, digits, '_' and '-'"
        )
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument(
        "--alertmanager",
        metavar="URL",
        action="append",
        help="send alarms to this Prometheus Alertmanager; may be repeated (default: $BRSL_ALERTMANAGER)",
    )
    parser.add_argument(
        "--webhook",
        metavar="URL",
        action="append",
        help="post each raised event's JSON here; may be repeated (default: $BRSL_WEBHOOK)",
    )
    parser.add_argument(
        "--live-webhook",
        metavar="URL",
        action="append",
        help="as --webhook, but with no historical events (default: $BRSL_LIVE_WEBHOOK)",
    )
    parser.add_argument(
        "--watchdog",
        action="store_true",
        help="keep the alert BrslWatchdog firing in Alertmanager, for a dead man's switch",
    )
    parser.add_argument(
        "--send-historical", action="store_true", help="send historical events to Alertmanager too"
    )
    parser.add_argument(
        "--group",
        metavar="NAME",
        type=group_name,
        help="name the consumer groups, so that they keep their place when a URL changes",
    )


def urls(given: list[str] | None, variable: str) -> list[str]:
    return given or os.environ.get(variable, "").split()


def run(args: argparse.Namespace) -> int:
    from app.alarms.alertmanager import Alertmanager
    from app.alarms.console import Console
    from app.alarms.courier import log
    from app.alarms.forwarding import consumer_groups, serve, topics_read
    from app.alarms.lint import unknown_names
    from app.alarms.webhook import Webhook
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics
    from topics.cluster import connect
    from topics.errors import UserError

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    plant = load_plant(args.plant)
    if plant.has_conditions and plant.alarms.page is None:
        plant = plant.model_copy(update={"alarms": plant.alarms.model_copy(update={"page": LOCAL_PAGE})})
    prefix = plant.kafka.prefix
    webhooks = [Webhook(url) for url in urls(args.webhook, "BRSL_WEBHOOK")]
    webhooks += [Webhook(url, live_only=True) for url in urls(args.live_webhook, "BRSL_LIVE_WEBHOOK")]
    managers = [
        Alertmanager(url, plant.alarms, prefix, args.send_historical, watchdog=args.watchdog)
        for url in urls(args.alertmanager, "BRSL_ALERTMANAGER")
    ]
    if args.watchdog and not managers:
        raise UserError("--watchdog is an alert in Alertmanager; give --alertmanager URL too")
    for warning in unknown_names(plant):
        log.warning("%s", warning)
    check_plant_topics(plant, only=topics_read(plant))
    partitions = connect(plant.kafka).partitions
    serve(plant, consumer_groups(prefix, args.group, Console(sys.stdout), webhooks, managers), partitions)
    return 0
