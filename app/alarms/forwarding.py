"""Runs every receiver's subscription side by side, so that none waits for another."""

import signal
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from threading import Event

from app.alarms.alertmanager import Alertmanager
from app.alarms.console import Console
from app.alarms.courier import log
from app.alarms.ledger import short_hash
from app.alarms.receiver import Receiver
from app.alarms.subscription import Subscription
from app.alarms.webhook import Webhook
from app.plant import Plant


def consumer_groups(
    prefix: str,
    name: str | None,
    console: Console,
    webhooks: Sequence[Webhook],
    managers: Sequence[Alertmanager],
) -> dict[str, Receiver]:
    """Unless they are named, groups follow the URLs, so that services with other receivers share nothing."""
    groups: dict[str, Receiver] = {}
    kinds: dict[str, Sequence[Webhook | Alertmanager]] = {"webhook": webhooks, "alertmanager": managers}
    for kind, receivers in kinds.items():
        for number, receiver in enumerate(receivers, 1):
            suffix = f"{name}.{kind}-{number}" if name else f"{kind}-{short_hash(receiver.endpoint.url)}"
            groups[f"{prefix}.alarms.{suffix}"] = receiver
    suffix = f"{name}.output" if name else f"output-{short_hash(' '.join(sorted(groups)))}"
    return {f"{prefix}.alarms.{suffix}": console, **groups}


def serve(plant: Plant, groups: dict[str, Receiver], partitions: int) -> None:
    """Until SIGINT or SIGTERM, which let a delivery under way finish and be committed."""
    stop = Event()

    def finish(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, finish)
    with ThreadPoolExecutor(len(groups)) as threads:
        running = {
            threads.submit(Subscription(plant, receiver, group, partitions, stop).run)
            for group, receiver in groups.items()
        }
        try:
            while running:
                ended, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
                for subscription in ended:
                    try:
                        subscription.result()
                    except OSError as error:
                        # Only printing raises this. A closed pipe or a full disk must not stop the paging.
                        if not running:
                            raise
                        log.warning("cannot print any more (%s); forwarding goes on", error)
        finally:
            stop.set()
