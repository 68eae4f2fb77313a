"""Runs every receiver's subscription side by side, so that none waits for another."""

import signal
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from threading import Event

from app.alarms.alertmanager import Alertmanager
from app.alarms.console import Console
from app.alarms.courier import Courier, log
from app.alarms.ledger import short_hash
from app.alarms.receiver import Receiver
from app.alarms.relay import Relay
from app.alarms.roll_call import RollCall
from app.alarms.row_watch import RowWatch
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


def topics_read(plant: Plant) -> list[str]:
    names = plant.topics
    watched = [names.predictions, names.models] if RollCall(plant).limits_ms else []
    return [names.support_changes, *[names.conditions] * plant.has_conditions, *watched]


def tasks_for(
    plant: Plant, groups: dict[str, Receiver], partitions: Mapping[str, int], stop: Event
) -> list[Callable[[], None]]:
    names, roll = plant.topics, RollCall(plant)

    def subscription(topic: str, courier: Courier, group: str) -> Callable[[], None]:
        return Subscription(plant.kafka, topic, courier, group, partitions.get(topic, 0), stop).run

    def for_conditions(receiver: Receiver, group: str) -> Courier:
        return Courier(receiver.for_conditions(group), plant.alarms, is_live=roll.is_live)

    tasks = []
    for group, receiver in groups.items():
        tasks.append(subscription(names.support_changes, Courier(receiver, plant.alarms), group))
        if plant.has_conditions:
            own = f"{group}.conditions"
            tasks.append(subscription(names.conditions, for_conditions(receiver, own), own))
    if roll.limits_ms:
        watch = RowWatch(roll, f"{next(iter(groups))}.silence", stop)
        recalled = watch.open(partitions)
        watch.relays = [
            Relay(for_conditions(receiver, f"{group}.silence"), recalled, stop)
            for group, receiver in groups.items()
        ]
        tasks += [watch.run, *(relay.run for relay in watch.relays)]
    return tasks


def serve(plant: Plant, groups: dict[str, Receiver], partitions: Mapping[str, int]) -> None:
    """Until SIGINT or SIGTERM, which let a delivery under way finish and be committed."""
    stop = Event()

    def finish(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, finish)
    tasks = tasks_for(plant, groups, partitions, stop)
    with ThreadPoolExecutor(len(tasks)) as threads:
        running = {threads.submit(task) for task in tasks}
        try:
            while running:
                ended, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
                for task in ended:
                    try:
                        task.result()
                    except OSError as error:
                        # Only printing raises this. A closed pipe or a full disk must not stop the paging.
                        if len(groups) == 1:
                            raise
                        log.warning("cannot print any more (%s); forwarding goes on", error)
        finally:
            stop.set()
