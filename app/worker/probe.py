"""Look at a running worker from outside: is it alive, is it ready, and are its topics still as they were?"""

import asyncio
import logging
import time
from contextlib import suppress

from app.worker.failures import Setback
from app.worker.service import Worker

SURVEY_EVERY_S = 3.0
SILENT_BROKER_S = 10.0
REPEAT_WARNING_S = 60.0
STUCK_MARGIN_S = 60.0
STRAYS_REMEMBERED_S = 300.0
DAMAGED_NAMED = 10

log = logging.getLogger("brsl.worker")


class Probe:
    def __init__(self) -> None:
        self.worker: Worker | None = None
        self.faults: list[str] = []

    def why_not_alive(self) -> str | None:
        """An outage is no reason: a restart would not end it."""
        worker = self.worker
        if worker and time.monotonic() - worker.round_at > worker.options.delivery_timeout_s + STUCK_MARGIN_S:
            return "the agent is stuck"
        return None

    def why_not_ready(self) -> str | None:
        worker = self.worker
        if worker is None:
            return "starting"
        if faults := self.faults + self._registry_trouble():
            return faults[0]
        if worker.assigned is None:
            return "joining the group"
        if recovering := worker.assigned - {partition.number for partition in worker.running}:
            return f"recovering {len(recovering)} of {len(worker.assigned)} partitions"
        if worker.assigned and time.monotonic() - worker.faust.heard_at > SILENT_BROKER_S:
            return "Kafka does not answer"
        strays = worker.tally.stats.strays
        return str(strays) if strays.keep_coming(STRAYS_REMEMBERED_S) else None

    def problems(self) -> list[str]:
        """What needs an operator, each with its fix."""
        return self.faults + self._registry_trouble() + self._unused_samples()

    def _registry_trouble(self) -> list[str]:
        settings = self.worker.deployment.plant.kafka.schema_registry if self.worker else None
        return [trouble] if settings and (trouble := settings.registry.trouble) else []

    def _unused_samples(self) -> list[str]:
        if self.worker is None:
            return []
        models, strays = self.worker.deployment.plant.models.values(), self.worker.tally.stats.strays
        within_s = STRAYS_REMEMBERED_S + max(model.period_ms for model in models) / 1000
        damaged = [problem for partition in self.worker.running for problem in partition.shard.problems()]
        if len(damaged) > DAMAGED_NAMED:
            damaged[DAMAGED_NAMED:] = [f"{len(damaged) - DAMAGED_NAMED} more states are damaged"]
        return [str(strays), *damaged] if strays.keep_coming(within_s) else damaged

    async def run(self, worker: Worker) -> None:
        self.worker, warned_at, reminded_at = worker, 0.0, time.monotonic()
        while True:
            await asyncio.sleep(SURVEY_EVERY_S)
            faults = await self._survey(worker)
            if faults and (faults != self.faults or time.monotonic() - warned_at > REPEAT_WARNING_S):
                warned_at = time.monotonic()
                for fault in faults:
                    log.error("%s", fault)
            elif self.faults and not faults:
                log.info("Kafka and the topics are in order again")
            self.faults = faults
            if time.monotonic() - reminded_at > REPEAT_WARNING_S:
                reminded_at = time.monotonic()
                for problem in self._unused_samples():
                    log.error("%s", problem)

    async def _survey(self, worker: Worker) -> list[str]:
        # The second try goes to another broker: the loss of one is no outage.
        for _ in range(2):
            with suppress(Setback):
                survey = await asyncio.to_thread(worker.deployment.survey)
                await worker.on_topics_seen(survey.topic_ids)
                return survey.faults
        address = worker.deployment.plant.kafka.address
        return [f"Kafka at {address} does not answer, or refuses the connection; waiting for it"]
