"""Every row of a span, as a CSV file that a spreadsheet reads as text and numbers only."""

import threading
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np
import orjson

from app.page.history.row_stream import Request, RowStream
from app.page.history.row_table import RowTable
from app.page.history.span_service import span_reader
from app.page.spreadsheet import UTF8_MARK, as_plain_text
from app.page.views import CHART_SERIES, channel_words
from app.plant.blueprint import Blueprint
from brsl_engine.results import STATUS_NAMES

LINES_A_PART = 5000


def csv_parts(blueprint: Blueprint, request: Request, stop: threading.Event) -> Generator[bytes, None, None]:
    """The first part comes once Kafka has answered. A part may be empty."""
    with closing(span_reader(blueprint.plant, stop)) as kafka:
        stream = RowStream(kafka, blueprint, request)
        yield UTF8_MARK + b",".join(map(cell, headings(blueprint))) + b"\r\n"
        while not stream.is_caught_up:
            yield lines(request.unit, stream.step())
        for start in range(0, len(stream.unsettled.ts), LINES_A_PART):
            yield lines(request.unit, stream.unsettled[start : start + LINES_A_PART])


def cell(text: str) -> bytes:
    return b'"%b"' % as_plain_text(text).replace('"', '""').encode()


def headings(blueprint: Blueprint) -> Iterator[str]:
    def heading(name: str, words: str = "") -> str:
        measure = channel_words(blueprint.plant, name)["measure"]
        return f"{name}{words} ({measure})" if measure else name + words

    yield from ("unit", "time (UTC)", "status", *map(heading, blueprint.spec.inputs))
    yield from (heading(name, f" {series}") for name in blueprint.spec.outputs for series in CHART_SERIES)
    if blueprint.spec.baseline is not None:
        yield "departure (times its limit)"


def lines(unit: str, table: RowTable) -> bytes:
    if not len(table.ts):
        return b""
    columns = [table.inputs, table.outputs.reshape(len(table.ts), -1), table.departure]
    numbers = np.ascontiguousarray(np.column_stack([each for each in columns if each is not None]))
    spelt = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b"null", b"")
    # A spreadsheet reads a time with a T or a zone as mere text.
    times = (
        each.replace("T", " ").removesuffix(".000")
        for each in np.datetime_as_string(table.ts.astype("M8[ms]"))
    )
    name, rows = cell(unit), zip(times, table.status.tolist(), spelt.split(b"],["), strict=True)
    return b"".join(
        b"%b,%b,%b,%b\r\n" % (name, time.encode(), STATUS_NAMES[status].encode(), values)
        for time, status, values in rows
    )
