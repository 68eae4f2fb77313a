"""Every row of one model and unit in a span of time, oldest first."""

from contextlib import suppress
from math import nan
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Message

from app.page.board import UNREADABLE, key_and_time
from app.page.history.inputs import UnitInputs
from app.page.history.place import Place
from app.page.history.row_table import RowTable
from app.page.spans import SpanReader
from app.page.views import CHART_SERIES, MAX_TS, Json
from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER
from brsl_engine.results import MISSING_INPUT, STATUS_NAMES
from brsl_engine.soft_sensing.late_results import learnable_rows
from topics.keys import partition_of

STEP_ROWS, STEP_RECORDS = 4000, 100_000
STATUSES = {name: status for status, name in STATUS_NAMES.items()}


class Request(NamedTuple):
    model: str
    unit: str
    from_ts: int
    to_ts: int = MAX_TS
    with_inputs: bool = True


class Row(NamedTuple):
    ts: int
    status: int
    numbers: list[float]
    """The departure, and then each output's CHART_SERIES."""
    lacked: list[str]
    published_ms: int


class RowStream:
    def __init__(self, kafka: SpanReader, blueprint: Blueprint, request: Request) -> None:
        self._blueprint, self._request, self._key = blueprint, request, request.unit.encode()
        spec, topic = blueprint.spec, blueprint.plant.topics.predictions
        self._wait_ms = learnable_rows(max(blueprint.delays.values(), default=0)) * spec.period_ms
        has_inputs = request.with_inputs and spec.inputs
        self._inputs = UnitInputs(kafka, blueprint, request.unit) if has_inputs else None
        self._place = Place(kafka, topic, partition_of(self._key, len(kafka.partitions(topic))))
        self._place.seek(request.from_ts, request.from_ts - 1, self._time_of)
        self.read_ts = NEVER
        self.unsettled = self._table([])
        """Rows that were read, and may yet get a delayed output's value."""

    @property
    def is_caught_up(self) -> bool:
        return self._place.at_end or self.is_over

    @property
    def is_over(self) -> bool:
        return self.read_ts >= self._request.to_ts + self._wait_ms

    def step(self) -> RowTable:
        """Read a bounded number of records, and give the rows that have settled."""
        request, rows, results = self._request, list[Row](), list[tuple[int, int, float]]()
        stop = self._place.offset + STEP_RECORDS
        for message in self._place.read(
            lambda: len(rows) >= STEP_ROWS or self._place.offset >= stop or self.is_over
        ):
            if message.key() != self._key:
                continue
            with suppress(*UNREADABLE):
                # A worker that has crashed sends its last rows again.
                if (record := self._own(message)) and record["ts"] > self.read_ts:
                    if request.from_ts <= record["ts"] <= request.to_ts:
                        rows.append(self._row(record, message.timestamp()[1]))
                    self.read_ts = record["ts"]
                    results += map(self._result, record.get("results", ()))
        table = self.unsettled + self._table(rows)
        for ts, output, measured in results:
            if (row := table.rows_through(ts) - 1) >= 0 and table.ts[row] == ts:
                table.outputs[row, output, 0] = measured
        settled = table.rows_through(self.read_ts - self._wait_ms)
        self.unsettled = table[settled:]
        return table[:settled]

    def _own(self, message: Message) -> Json | None:
        record = orjson.loads(message.value() or b"")
        return record if key_and_time(record)[0] == self._blueprint.name else None

    def _time_of(self, message: Message) -> int | None:
        with suppress(*UNREADABLE):
            if message.key() == self._key and (record := self._own(message)):
                return int(record["ts"])
        return None

    def _row(self, record: Json, published_ms: int) -> Row:
        cells = [record["outputs"].get(name) or {} for name in self._blueprint.spec.outputs]
        values = [record.get("departure"), *(cell.get(series) for cell in cells for series in CHART_SERIES)]
        status = STATUSES[record["status"]]
        lacked = list(record.get("missing", ())) if status == MISSING_INPUT else []
        numbers = [nan if value is None else float(value) for value in values]
        return Row(record["ts"], status, numbers, lacked, published_ms)

    def _result(self, result: Json) -> tuple[int, int, float]:
        output = self._blueprint.spec.outputs.index(result["output"])
        return int(result["ts"]), output, float(result["measured"])

    def _table(self, rows: list[Row]) -> RowTable:
        spec, inputs = self._blueprint.spec, None
        shape = (len(rows), len(spec.outputs), len(CHART_SERIES))
        numbers = np.array([row.numbers for row in rows]).reshape(len(rows), 1 + shape[1] * shape[2])
        ts = np.array([row.ts for row in rows], np.int64)
        if self._inputs:
            inputs = (
                self._inputs.values(ts, rows[-1].published_ms) if rows else np.empty((0, len(spec.inputs)))
            )
            for index, row in enumerate(rows):
                if row.lacked:  # Kafka also holds the samples that came too late for their row
                    inputs[index, [name in row.lacked for name in spec.inputs]] = nan
        status = np.array([row.status for row in rows], np.int8)
        departure = None if spec.baseline is None else numbers[:, 0]
        return RowTable(ts, status, numbers[:, 1:].reshape(shape), inputs, departure)
