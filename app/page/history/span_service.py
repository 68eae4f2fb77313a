"""A thread that reads the spans that are being looked at, and follows those that have no end."""

import logging
import threading
import time
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from confluent_kafka import KafkaException

from app.page.budget import CpuBudget
from app.page.history.row_stream import Request, RowStream
from app.page.history.span_charts import SpanCharts
from app.page.spans import SpanReader, StoppedError, problem_of
from app.page.views import Json
from app.plant import Plant
from app.plant.blueprint import Blueprint
from app.rows.sample_queue import NEVER
from topics.errors import RunError, UserError

log = logging.getLogger("brsl.page")

# More than the follower's, as somebody waits, and it ends.
CPU_SHARE, BURST_SECONDS = 0.2, 2.0
MAX_SPANS = 16
WANTED_SECONDS, KEPT_SECONDS = 3.0, 20.0
IDLE_SECONDS, RETRY_SECONDS = 0.05, 2.0


@dataclass(eq=False)
class OpenSpan:
    request: Request
    blueprint: Blueprint
    charts: SpanCharts
    stream: RowStream | None = None
    loading: bool = True
    problem: str | None = None
    asked_at: float = 0.0
    retry_at: float = 0.0
    newest_ts: int = NEVER
    """The unit's last row, as the board knows it."""
    sought_ts: int = NEVER
    """What `newest_ts` was when the stream last caught up."""

    def is_due(self, now: float) -> bool:
        has_news = self.newest_ts > self.sought_ts and not (self.stream and self.stream.is_over)
        return (self.loading or has_news) and self.retry_at <= now < self.asked_at + WANTED_SECONDS


class SpanService(threading.Thread):
    def __init__(self, plant: Plant, stop: threading.Event) -> None:
        super().__init__(name="brsl-page-spans", daemon=True)
        self._plant, self._stopping = plant, stop
        self._lock = threading.Lock()
        self._spans: dict[Request, OpenSpan] = {}

    def view(self, blueprint: Blueprint, output: str, newest_ts: int, request: Request) -> Json:
        """What has been read so far. Reading goes on for as long as this is asked again."""
        if self.ident is None:
            self.start()
        with self._lock:
            span = self._spans.pop(request, None) or OpenSpan(request, blueprint, SpanCharts(blueprint))
            span.asked_at, span.newest_ts = time.monotonic(), newest_ts
            self._spans[request] = span
            if len(self._spans) > MAX_SPANS:
                del self._spans[next(iter(self._spans))]
            facts = {"rows": span.charts.rows, "loading": span.loading, "problem": span.problem}
            return {**span.charts.view(output), "span": facts}

    def run(self) -> None:
        with closing(span_reader(self._plant, self._stopping)) as kafka, np.errstate(all="ignore"):
            while not self._stopping.is_set():
                now = time.monotonic()
                with self._lock:
                    self._spans = {
                        key: s for key, s in self._spans.items() if now < s.asked_at + KEPT_SECONDS
                    }
                    due = [span for span in self._spans.values() if span.is_due(now)]
                for span in due:
                    self._advance(kafka, span)
                if not due:
                    self._stopping.wait(IDLE_SECONDS)

    def _advance(self, kafka: SpanReader, span: OpenSpan) -> None:
        try:
            self._step(kafka, span)
        except StoppedError:
            return
        except Exception as error:
            if not isinstance(error, KafkaException | RunError | UserError):
                log.exception("the plant page could not read a unit's history")
            # A step that failed has lost rows, so the span starts again.
            span.stream, span.loading, span.problem = None, True, problem_of(error)
            span.retry_at = time.monotonic() + RETRY_SECONDS

    def _step(self, kafka: SpanReader, span: OpenSpan) -> None:
        newest_ts, charts = span.newest_ts, span.charts if span.stream else SpanCharts(span.blueprint)
        stream = span.stream = span.stream or RowStream(kafka, span.blueprint, span.request)
        settled = stream.step()
        with self._lock:
            charts.add(settled, stream.unsettled)
            span.charts, span.problem = charts, None
            if stream.is_caught_up or stream.read_ts >= newest_ts:
                span.loading, span.sought_ts = False, newest_ts


def span_reader(plant: Plant, stop: threading.Event) -> SpanReader:
    """For the use of the calling thread, which it holds to its share of a core."""
    budget = CpuBudget(CPU_SHARE, BURST_SECONDS, stop)
    return SpanReader(plant.kafka, stop.is_set, pace=budget.pay)
