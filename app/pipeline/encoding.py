"""The engine's results as the output topics' records."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import orjson

from app.pipeline.batch import Batch
from app.pipeline.stats import Stats
from app.rows.sample_queue import TOO_OLD
from brsl_engine.results import STATUS_NAMES
from brsl_engine.terms.angles import nearest_turn
from topics.records import Outgoing, cloud_event_headers, model_key

STATUS_BYTES = {status: name.encode() for status, name in STATUS_NAMES.items()}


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
        key = batch.unit.encode()
        self.predictions += [(key, value, None) for value in encode_predictions(batch)]
        for change in batch.changes:
            self.changes.append((key, orjson.dumps(change), cloud_event_headers(change)))
            stats.changes[batch.model, change["kind"]] += 1
        for condition in batch.conditions:
            self.conditions.append((key, orjson.dumps(condition), cloud_event_headers(condition)))
            stats.conditions[batch.model, condition["kind"], condition["state"]] += 1
        for snapshot in batch.snapshots:
            self.models.append((model_key(batch.model, batch.unit), orjson.dumps(snapshot), None))
        if batch.stale_results:
            stats.dropped[TOO_OLD] += batch.stale_results
        statuses = batch.status.tolist()
        for status in set(statuses):
            stats.rows[batch.model, STATUS_NAMES[status]] += statuses.count(status)
        measured = (
            batch.measured
            if batch.turns is None
            else nearest_turn(batch.measured, batch.predicted, batch.turns)
        )
        below_upper = measured <= batch.upper
        stats.scored[batch.model] += int(np.count_nonzero(below_upper | (measured > batch.upper)))
        stats.covered[batch.model] += int(np.count_nonzero(below_upper & (measured >= batch.lower)))


@lru_cache(maxsize=1024)
def prediction_tail(outputs: tuple[str, ...]) -> bytes:
    """A prediction record from its time on, with a gap for each number. Output names hold no percent sign."""
    cell = b'{"measured":%b,"predicted":%b,"sd":%b,"lower":%b,"upper":%b}'
    cells = b",".join(orjson.dumps(name) + b":" + cell for name in outputs)
    return b',"ts":%d,"status":"%b","outputs":{' + cells + b"}}"


def encode_predictions(batch: Batch) -> list[bytes]:
    """Fills a template, at twice the speed of dumping dicts. orjson spells the numbers, and NaN as null."""
    model, unit = (orjson.dumps(name).replace(b"%", b"%%") for name in (batch.model, batch.unit))
    head = b'{"id":' + model[:-1] + b"/" + unit[1:-1] + b'/%d","model":' + model + b',"unit":' + unit
    template = head + prediction_tail(batch.outputs)
    cells = np.array([batch.measured, batch.predicted, batch.sd, batch.lower, batch.upper])
    cells = np.ascontiguousarray(cells.transpose(1, 2, 0)).reshape(len(batch.ts), -1)
    rows = orjson.dumps(cells, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
    encoded = [
        template % (ts, ts, STATUS_BYTES[status], *numbers.split(b","))
        for ts, status, numbers in zip(batch.ts.tolist(), batch.status.tolist(), rows, strict=True)
    ]
    if batch.departure is not None:
        numbers = orjson.dumps(batch.departure.round(3), option=orjson.OPT_SERIALIZE_NUMPY)
        encoded = [
            b'%b,"departure":%b}' % (each[:-1], departure)
            for each, departure in zip(encoded, numbers[1:-1].split(b","), strict=True)
        ]
    for row, note in batch.notes.items():
        encoded[row] = encoded[row][:-1] + b"," + orjson.dumps(note)[1:]
    return encoded
