"""`brsl alarms`: print support changes, and forward them."""

import argparse
import logging
import os
import re
import sys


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
        "--send-historical", action="store_true", help="send historical events to Alertmanager too"
    )
    parser.add_argument(
        "--group",
        metavar="NAME",
        type=group_name,
        help="name the consumer groups, so that they keep their place when a URL changes",
    )


def run(args: argparse.Namespace) -> int:
    from app.alarms.alertmanager import Alertmanager
    from app.alarms.console import Console
    from app.alarms.courier import log
    from app.alarms.forwarding import consumer_groups, serve
    from app.alarms.lint import unknown_names
    from app.alarms.webhook import Webhook
    from app.plant import load_plant
    from app.plant.topic_specs import check_plant_topics
    from topics.cluster import connect

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    plant = load_plant(args.plant)
    prefix, topic = plant.kafka.prefix, plant.topics.support_changes
    webhooks = [Webhook(url) for url in args.webhook or os.environ.get("BRSL_WEBHOOK", "").split()]
    managers = [
        Alertmanager(url, plant.alarms, prefix, args.send_historical)
        for url in args.alertmanager or os.environ.get("BRSL_ALERTMANAGER", "").split()
    ]
    for warning in unknown_names(plant):
        log.warning("%s", warning)
    check_plant_topics(plant, only=[topic])
    partitions = connect(plant.kafka).partitions.get(topic, 0)
    serve(plant, consumer_groups(prefix, args.group, Console(sys.stdout), webhooks, managers), partitions)
    return 0
