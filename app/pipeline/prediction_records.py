"""The records of the predictions topic, made for many rows at once."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from app.pipeline.batch import Batch
from brsl_engine.numerics.compiling import Floats, Ints, entry_point
from brsl_engine.results import STATUS_NAMES
from topics.records import Outgoing

STATUS_BYTES = {status: name.encode() for status, name in STATUS_NAMES.items()}
CELL_FIELDS = ("measured", "predicted", "sd", "lower", "upper")
COMMA, OPENING, CLOSING = b",[]"

Text = NDArray[np.uint8]


class Predictions(NamedTuple):
    """Rows of one model, whichever units they are of."""

    model: str
    outputs: tuple[str, ...]
    units: list[tuple[str, int]]
    """Each with the number of its rows."""
    ts: list[int]
    statuses: bytes
    cells: Floats
    """[rows, outputs, CELL_FIELDS]"""
    departure: Floats | None
    notes: dict[int, dict[str, Any]]
    turns: list[float] | None = None


def predictions_in(batches: Sequence[Batch]) -> Predictions:
    ts: list[int] = []
    notes: dict[int, dict[str, Any]] = {}
    for batch in batches:
        notes |= {len(ts) + row: note for row, note in batch.notes.items()}
        ts += batch.ts.tolist()
    departures = [batch.departure for batch in batches if batch.departure is not None]
    return Predictions(
        batches[0].model,
        batches[0].outputs,
        [(batch.unit, len(batch.ts)) for batch in batches],
        ts,
        b"".join([batch.status.tobytes() for batch in batches]),
        np.stack([np.concatenate([*map(attrgetter(name), batches)]) for name in CELL_FIELDS], axis=2),
        np.concatenate(departures) if departures else None,
        notes,
        batches[0].turns,
    )


def encode_predictions(rows: Predictions) -> list[Outgoing]:
    """orjson spells the numbers, and NaN as null. Labelling them afterwards is far quicker than dicts."""
    numbers = rows.cells.reshape(len(rows.ts), -1)
    if rows.departure is not None:
        numbers = np.column_stack([numbers, rows.departure.round(3)])
    spelt = np.frombuffer(orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)
    labels, ends = _labels(rows.outputs, rows.departure is not None)
    text = np.empty(len(spelt) + len(numbers) * len(labels), np.uint8)
    bodies = text[: _label(spelt, labels, ends, text)].tobytes().split(b"\n")[:-1]
    heads = chain.from_iterable([repeat(_head(rows.model, unit), count) for unit, count in rows.units])
    records: list[Outgoing] = [
        (key, head % (ts, ts, STATUS_BYTES[status], body), None)
        for (key, head), ts, status, body in zip(heads, rows.ts, rows.statuses, bodies, strict=True)
    ]
    for row, note in rows.notes.items():
        key, value, _ = records[row]
        records[row] = key, value[:-1] + b"," + orjson.dumps(note)[1:], None
    return records


@lru_cache(maxsize=2**16)
def _head(model: str, unit: str) -> tuple[bytes, bytes]:
    """The key, and the value with gaps for the time, the status and the numbers."""
    named, of = (orjson.dumps(name).replace(b"%", b"%%") for name in (model, unit))
    head = b'{"id":' + named[:-1] + b"/" + of[1:-1] + b'/%d","model":' + named + b',"unit":' + of
    return unit.encode(), head + b',"ts":%d,"status":"%b",%b'


@lru_cache(maxsize=256)
def _labels(outputs: tuple[str, ...], has_departure: bool) -> tuple[Text, Ints]:
    """What stands before each of a row's numbers and after the last, and where each of those ends."""
    cell = b",".join(orjson.dumps(name) + b":\0" for name in CELL_FIELDS)
    cells = b",".join(orjson.dumps(name) + b":{" + cell + b"}" for name in outputs)
    labels = (b'"outputs":{' + cells + b"}" + b',"departure":\0' * has_departure + b"}\n").split(b"\0")
    return np.frombuffer(b"".join(labels), np.uint8), np.cumsum([0, *map(len, labels)])


@entry_point
def _label(spelt: Text, labels: Text, ends: Ints, text: Text) -> int:
    """Put the labels in place of a JSON matrix's own punctuation. Returns the length of the text."""
    length = label = 0
    for letter in spelt[1:-1]:
        if letter != COMMA and letter != OPENING and letter != CLOSING:
            text[length] = letter
            length += 1
        elif label or letter != COMMA:
            for each in labels[ends[label] : ends[label + 1]]:
                text[length] = each
                length += 1
            label = 0 if letter == CLOSING else label + 1
    return length
