"""The engine's results as the output topics' records."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson

from app.pipeline.batch import Batch
from app.pipeline.prediction_records import Predictions, encode_predictions, predictions_in
from app.pipeline.stats import Stats
from app.rows.sample_queue import TOO_OLD
from brsl_engine.results import STATUS_NAMES
from brsl_engine.terms.angles import nearest_turn
from topics.records import Outgoing, cloud_event_headers, model_key


@dataclass(slots=True)
class Outbox:
    predictions: list[Outgoing] = field(default_factory=list)
    changes: list[Outgoing] = field(default_factory=list)
    conditions: list[Outgoing] = field(default_factory=list)
    models: list[Outgoing] = field(default_factory=list)
    dead_letters: list[Outgoing] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    """Seconds from a unit's last sample to its predictions, once per batch."""

    def add(self, batch: Batch, stats: Stats) -> None:
        self.add_all([batch], stats)

    def add_all(self, batches: Sequence[Batch], stats: Stats) -> None:
        """One model's batches are encoded as one block, whichever units they are of."""
        by_model = defaultdict(list)
        for batch in batches:
            by_model[batch.model].append(batch)
            self.add_changes(batch.changes, stats)
            self.add_conditions(batch.conditions, stats)
            self.add_snapshots(batch.snapshots)
            if batch.stale_results:
                stats.dropped[TOO_OLD] += batch.stale_results
        for own in by_model.values():
            self.add_predictions(predictions_in(own), stats)

    def add_predictions(self, rows: Predictions, stats: Stats) -> None:
        self.predictions += encode_predictions(rows)
        count_rows(rows, stats)

    def add_changes(self, records: list[dict[str, Any]], stats: Stats) -> None:
        for change in records:
            self.changes.append((change["unit"].encode(), orjson.dumps(change), cloud_event_headers(change)))
            stats.changes[change["model"], change["kind"]] += 1

    def add_snapshots(self, records: list[dict[str, Any]]) -> None:
        for snapshot in records:
            self.models.append((model_key(snapshot["model"], snapshot["unit"]), orjson.dumps(snapshot), None))

    def add_conditions(self, records: list[dict[str, Any]], stats: Stats) -> None:
        for record in records:
            self.conditions.append(
                (record["unit"].encode(), orjson.dumps(record), cloud_event_headers(record))
            )
            stats.conditions[record["model"], record["kind"], record["state"]] += 1


def count_rows(rows: Predictions, stats: Stats) -> None:
    for status in set(rows.statuses):
        stats.rows[rows.model, STATUS_NAMES[status]] += rows.statuses.count(status)
    measured, predicted, _, lower, upper = rows.cells.transpose(2, 0, 1)
    if rows.turns is not None:
        measured = nearest_turn(measured, predicted, rows.turns)
    below_upper = measured <= upper
    stats.scored[rows.model] += int(np.count_nonzero(below_upper | (measured > upper)))
    stats.covered[rows.model] += int(np.count_nonzero(below_upper & (measured >= lower)))
