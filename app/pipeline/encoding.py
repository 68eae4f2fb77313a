"""The engine's results as the output topics' records."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from app.pipeline.batch import Batch
from app.pipeline.stats import Stats
from app.rows.sample_queue import TOO_OLD
from brsl_engine.results import STATUS_NAMES
from brsl_engine.terms.angles import nearest_turn
from topics.records import Outgoing, cloud_event_headers, model_key

STATUS_BYTES = {status: name.encode() for status, name in STATUS_NAMES.items()}
CELL_FIELDS = ("measured", "predicted", "sd", "lower", "upper")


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
            key = batch.unit.encode()
            for change in batch.changes:
                self.changes.append((key, orjson.dumps(change), cloud_event_headers(change)))
                stats.changes[batch.model, change["kind"]] += 1
            self.add_conditions(batch.conditions, stats)
            for snapshot in batch.snapshots:
                self.models.append((model_key(batch.model, batch.unit), orjson.dumps(snapshot), None))
            if batch.stale_results:
                stats.dropped[TOO_OLD] += batch.stale_results
        for own in by_model.values():
            cells = np.stack([np.concatenate([*map(attrgetter(name), own)]) for name in CELL_FIELDS], axis=2)
            self.predictions += encode_predictions(own, cells)
            count_rows(own, cells, stats)

    def add_conditions(self, records: list[dict[str, Any]], stats: Stats) -> None:
        for record in records:
            self.conditions.append(
                (record["unit"].encode(), orjson.dumps(record), cloud_event_headers(record))
            )
            stats.conditions[record["model"], record["kind"], record["state"]] += 1


def count_rows(batches: Sequence[Batch], cells: NDArray[np.float64], stats: Stats) -> None:
    model, turns = batches[0].model, batches[0].turns
    statuses = b"".join([batch.status.tobytes() for batch in batches])
    for status in set(statuses):
        stats.rows[model, STATUS_NAMES[status]] += statuses.count(status)
    measured, predicted, _, lower, upper = np.moveaxis(cells, 2, 0)
    if turns is not None:
        measured = nearest_turn(measured, predicted, turns)
    below_upper = measured <= upper
    stats.scored[model] += int(np.count_nonzero(below_upper | (measured > upper)))
    stats.covered[model] += int(np.count_nonzero(below_upper & (measured >= lower)))


@lru_cache(maxsize=2**16)
def prediction_template(model: str, unit: str, outputs: tuple[str, ...], has_departure: bool) -> bytes:
    """With a gap for each number. Output names hold no percent sign."""
    named, of = (orjson.dumps(name).replace(b"%", b"%%") for name in (model, unit))
    head = b'{"id":' + named[:-1] + b"/" + of[1:-1] + b'/%d","model":' + named + b',"unit":' + of
    cell = b",".join(orjson.dumps(name) + b":%b" for name in CELL_FIELDS)
    cells = b",".join(orjson.dumps(name) + b":{" + cell + b"}" for name in outputs)
    return (
        head
        + b',"ts":%d,"status":"%b","outputs":{'
        + cells
        + b"}"
        + b',"departure":%b' * has_departure
        + b"}"
    )


def encode_predictions(batches: Sequence[Batch], cells: NDArray[np.float64]) -> list[Outgoing]:
    """Fills a template, at twice the speed of dumping dicts. orjson spells the numbers, and NaN as null."""
    numbers = cells.reshape(len(cells), -1)
    if departures := [batch.departure for batch in batches if batch.departure is not None]:
        numbers = np.column_stack([numbers, np.concatenate(departures).round(3)])
    rows = iter(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],["))
    records: list[Outgoing] = []
    for batch in batches:
        key, first = batch.unit.encode(), len(records)
        template = prediction_template(batch.model, batch.unit, batch.outputs, bool(departures))
        for ts, status in zip(batch.ts.tolist(), batch.status.tolist(), strict=True):
            records.append((key, template % (ts, ts, STATUS_BYTES[status], *next(rows).split(b",")), None))
        for row, note in batch.notes.items():
            records[first + row] = key, records[first + row][1][:-1] + b"," + orjson.dumps(note)[1:], None
    return records
