"""Read the records that hold one good sample each, a whole fetch at a time."""

import math
from collections.abc import Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats, Ints, compiled, entry_point
from topics.samples import EARLIEST_MS

MOST_BYTES = 128
MOST_DIGITS = 15
UNREAD = -1
OPENING, MIDDLE = (np.frombuffer(text, np.uint8) for text in (b'{"ts":', b'"value":'))
SPACE, COMMA, CLOSING, ZERO, NINE, LIST_OPENING, LIST_CLOSING = b" ,}09[]"
IN_A_VALUE = np.isin(np.arange(256), list(b"0123456789+-.eEnul"))

Text = NDArray[np.uint8]


def read_singles(contents: Sequence[bytes]) -> tuple[Ints, Floats]:
    """Each record's time and value. The time is UNREAD if the record needs `read_samples`."""
    lengths, text = np.fromiter(map(len, contents), np.int64), np.frombuffer(b"".join(contents), np.uint8)
    ts, listed = np.empty(len(contents), np.int64), np.empty(MOST_BYTES * len(contents) + 1, np.uint8)
    length, unread = _cut_up(text, lengths, ts, listed)
    try:
        values = np.fromiter(orjson.loads(listed[:length].data), np.float64, len(ts))
    except orjson.JSONDecodeError:
        ts[:], values, unread = UNREAD, np.empty(len(ts)), len(ts)
    if unread and len(others := np.flatnonzero((ts == UNREAD) & (lengths <= MOST_BYTES))):
        ts[others], values[others] = zip(
            *[_read_any_spelling(contents[at]) for at in others.tolist()], strict=True
        )
    return ts, values


def _read_any_spelling(content: bytes) -> tuple[int, float]:
    try:
        document = orjson.loads(content)
        ts, value = document["ts"], document["value"]
    except (ValueError, LookupError, TypeError):
        return UNREAD, math.nan
    is_good = type(value) in (float, int) and document.get("quality", "good") == "good"
    return (ts, value) if is_good and type(ts) is int and EARLIEST_MS <= ts < 2**62 else (UNREAD, math.nan)


@entry_point
def _cut_up(text: Text, lengths: Ints, ts: Ints, listed: Text) -> tuple[int, int]:
    """Of the usual spelling, read the times, and list the values for orjson to read in one call.

    Returns the list's length, and how many records have another spelling. Those get a value of 0.
    """
    start = length = unread = 0
    for index in range(len(lengths)):
        record, start = text[start : start + lengths[index]], start + lengths[index]
        listed[length] = COMMA if index else LIST_OPENING
        ts[index], first = _find_time_and_value(record)
        listed[length + 1] = ZERO
        if ts[index] == UNREAD:
            length, unread = length + 2, unread + 1
            continue
        for at in range(first, len(record) - 1):
            listed[length + 1 + at - first] = record[at]
        length += len(record) - first
    listed[length] = LIST_CLOSING
    return length + 1, unread


@compiled
def _find_time_and_value(record: Text) -> tuple[int, int]:
    """The time, and where the value starts. It runs to the closing brace."""
    at = first = _after(record, 0, OPENING)
    ts = 0
    while at < min(len(record), first + MOST_DIGITS) and ZERO <= record[at] <= NINE:
        ts, at = 10 * ts + record[at] - ZERO, at + 1
    if ts < EARLIEST_MS or record[first] == ZERO or at >= len(record) - 1 or record[at] != COMMA:
        return UNREAD, 0
    first = _after(record, at + 1 + (record[at + 1] == SPACE), MIDDLE)
    is_plain = first < len(record) - 1 < MOST_BYTES and record[len(record) - 1] == CLOSING
    for at in range(first, len(record) - 1 if is_plain else 0):
        is_plain &= IN_A_VALUE[record[at]]
    return ts if is_plain else UNREAD, first


@compiled
def _after(record: Text, start: int, word: Text) -> int:
    """Past this word and any one space; or at the record's end, if the word is not there."""
    stop = start + len(word)
    if stop >= len(record):
        return len(record)
    for at in range(len(word)):
        if record[start + at] != word[at]:
            return len(record)
    return stop + 1 if record[stop] == SPACE else stop
