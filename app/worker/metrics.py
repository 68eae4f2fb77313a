"""Prometheus metrics. No label holds a unit's name, or anything else that the data decides."""

import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.plant import Plant
from app.worker.probe import Probe
from app.worker.service import Worker
from app.worker.tally import DEAD_LETTER_REASONS, DROP_REASONS, LOSSES, RECALIBRATION_CAUSES, Tally
from brsl_engine.monitoring.detector import CONDITION_KINDS, CONDITION_STATES
from brsl_engine.results import CHANGE_KINDS, STATUS_NAMES


def counter(
    name: str, about: str, labels: Sequence[str], counts: Mapping[Any, int], *, zeros: Any = ()
) -> Metric:
    """`zeros` are label values to show from the start, so that an alert sees their first increase."""
    family = CounterMetricFamily(f"brsl_{name}", about, labels=labels)
    for key, count in (dict.fromkeys(zeros, 0) | dict(counts)).items():
        family.add_metric(key if isinstance(key, tuple) else [key], count)
    return family


def gauge(name: str, about: str, value: float) -> Metric:
    return GaugeMetricFamily(f"brsl_{name}", about, value)


class Metrics(Collector):
    def __init__(self, plant: Plant, tally: Tally, watch: Probe) -> None:
        self._models, self._tally, self._watch = list(plant.models), tally, watch
        self._judged = [name for name, model in plant.models.items() if model.baseline is not None]

    def collect(self) -> Iterator[Metric]:
        yield from self._counters()
        yield from self._tally.latency.collect()
        yield gauge("ready", "1 while /readyz says so.", self._watch.why_not_ready() is None)
        if self._watch.worker:
            yield from self._gauges(self._watch.worker)

    def _counters(self) -> Iterator[Metric]:
        tally, stats, models = self._tally, self._tally.stats, self._models
        statuses = [(model, status) for model in models for status in STATUS_NAMES.values()]
        kinds = [(model, kind) for model in models for kind in CHANGE_KINDS]
        yield counter("samples", "Samples read.", [], {(): stats.samples})
        yield counter("rows", "Rows published.", ["model", "status"], stats.rows, zeros=statuses)
        yield counter(
            "dropped",
            "Samples that were of no use, and no fault.",
            ["reason"],
            stats.dropped,
            zeros=DROP_REASONS,
        )
        yield counter(
            "dead_letters",
            "Dead letters published.",
            ["reason"],
            stats.dead_letters,
            zeros=DEAD_LETTER_REASONS,
        )
        yield counter(
            "support_changes", "Support changes published.", ["model", "kind"], stats.changes, zeros=kinds
        )
        yield counter(
            "conditions",
            "Raises, updates and clears of conditions published.",
            ["model", "kind", "state"],
            stats.conditions,
            zeros=product(self._judged, CONDITION_KINDS, CONDITION_STATES),
        )
        yield counter(
            "scored", "Measured values that had a prediction.", ["model"], stats.scored, zeros=models
        )
        yield counter(
            "covered", "Scored values inside their 95% interval.", ["model"], stats.covered, zeros=models
        )
        yield counter(
            "recalibrations",
            "Models started afresh.",
            ["cause"],
            stats.recalibrations,
            zeros=RECALIBRATION_CAUSES,
        )
        yield counter(
            "split_scans",
            "Units whose scans are split between rows.",
            ["model"],
            stats.split_scans,
            zeros=models,
        )
        yield counter("checkpoints", "Checkpoints written.", [], {(): tally.checkpoints})
        yield counter("changelog_bytes", "Bytes written to the changelog.", [], {(): tally.changelog_bytes})
        yield counter("setbacks", "Returns of a partition to its last checkpoint.", [], {(): tally.setbacks})
        yield counter("rebalances", "Assignments received.", [], {(): tally.rebalances})
        yield counter("losses", "Things that Kafka no longer held.", ["kind"], tally.losses, zeros=LOSSES)
        coverage = GaugeMetricFamily(
            "brsl_coverage", "Covered over scored, since the start.", labels=["model"]
        )
        for model, scored in stats.scored.items():
            if scored:
                coverage.add_metric([model], stats.covered[model] / scored)
        yield coverage

    def _gauges(self, worker: Worker) -> Iterator[Metric]:
        now, running = time.monotonic(), worker.running
        lag = GaugeMetricFamily("brsl_lag_records", "Input offsets not yet read.", labels=["partition"])
        age = GaugeMetricFamily(
            "brsl_checkpoint_age_seconds",
            "Age of the oldest progress in no checkpoint.",
            labels=["partition"],
        )
        for partition in running:
            lag.add_metric([str(partition.number)], partition.cursors.lag)
            age.add_metric([str(partition.number)], partition.unsaved_for_s(now))
        yield from (lag, age)
        healths = [partition.shard.health() for partition in running]
        yield gauge("partitions", "Partitions running here.", len(running))
        damaged = sum(health.damaged for health in healths)
        yield gauge("damaged_states", "Models of units whose stored state was set aside.", damaged)
        yield gauge("units", "Units in memory.", sum(health.units for health in healths))
        yield gauge("calibrating", "Models still calibrating.", sum(health.calibrating for health in healths))
        unfitted = sum(health.unfitted for health in healths)
        yield gauge("unfitted_baselines", "Finished baselines that wait to be fitted.", unfitted)
        silent = sum(health.silent_channels for health in healths)
        yield gauge("silent_channels", "Channels that `brsl status` names as silent.", silent)
        waiting = sum(health.waiting_samples for health in healths)
        yield gauge("waiting_samples", "Samples whose row is still open.", waiting)
        terms, outputs = (
            sum(each.support_terms for each in healths),
            sum(each.support_outputs for each in healths),
        )
        yield gauge("support_size", "Mean number of terms in an output's equation.", terms / max(1, outputs))
