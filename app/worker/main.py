"""A worker process from start to exit."""

import asyncio
import gc
import logging
import signal
from typing import Any

from app.plant import Plant
from app.plant.topic_specs import check_plant_topics
from app.worker.data_directory import DataDirectory
from app.worker.deployment import Deployment
from app.worker.options import Options
from app.worker.probe import Probe
from app.worker.service import Worker
from app.worker.tally import Tally
from app.worker.warmup import warm_up
from app.worker.web import address_of, serve
from topics.decoding.decoder import Decoder
from topics.errors import RunError

LAST_CHECKPOINT_LIMIT_S = 20.0
LEAVE_LIMIT_S = 4.0

log = logging.getLogger("brsl.worker")


async def run_worker(plant: Plant, options: Options) -> None:
    """Returns after SIGINT or SIGTERM. Threads of the Kafka clients may outlive it while Kafka is away."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    stopped = asyncio.create_task(stop.wait())
    directory, tally, watch = DataDirectory(options.data_dir), Tally(), Probe()
    server = await serve(plant, tally, watch, options.host, options.port)
    preparing = asyncio.create_task(asyncio.to_thread(prepare, plant))
    await first_of(preparing, stopped)
    if stop.is_set():
        return
    worker = Worker(preparing.result(), options, directory, tally)
    log.info("joining %s; the plant page is at %s", worker.deployment.group, address_of(server))
    # Records come by the hundred thousand and hold no cycles, so looking for some at every 700 is waste.
    gc.freeze()
    gc.set_threshold(100_000)

    services = [asyncio.create_task(worker.faust.run()), asyncio.create_task(watch.run(worker))]
    await first_of(stopped, worker.failure, *services)
    for service in services:
        if service.done():
            worker.fail(service.exception() or RunError("Faust stopped; run with --verbose to see why"))
    services[1].cancel()
    await shut_down(worker)
    if worker.failure.done():
        raise worker.failure.result()


def prepare(plant: Plant) -> Deployment:
    Decoder(plant.kafka.schema_registry)  # a missing extra or secret shows now, not at the first partition
    deployment = Deployment(plant, check_plant_topics(plant))
    warm_up(plant)
    return deployment


async def first_of(*futures: asyncio.Future[Any]) -> None:
    await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)


async def shut_down(worker: Worker) -> None:
    complete = await worker.stop(LAST_CHECKPOINT_LIMIT_S)
    leaving = [
        asyncio.create_task(worker.faust.stop()),
        asyncio.create_task(asyncio.to_thread(worker.join_threads)),
    ]
    await asyncio.wait(leaving, timeout=LEAVE_LIMIT_S)
    if not worker.failure.done():
        log.info("stopped" if complete else "stopped; the work since the last checkpoint will be done again")
