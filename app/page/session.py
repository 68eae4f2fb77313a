"""All that exists only while somebody looks at the page: its readers, and a thread that answers."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import orjson

from app.page.board import Board
from app.page.budget import CpuBudget
from app.page.follower import Follower
from app.page.history.row_stream import Request
from app.page.history.span_charts import TREND_POINTS
from app.page.history.span_service import SpanService
from app.page.ranking import Ranking
from app.page.views import MAX_TS, Json
from app.plant import Plant

CPU_SHARE, BURST_SECONDS = 0.04, 1.0
# Ranking thousands of units is dear, so a large plant is ranked less often.
RANKING_SHARE, MIN_RANKING_SECONDS = 0.02, 0.25
PAGE_UNITS = 50
CLOSE_SECONDS = 2.0


class Session:
    def __init__(self, plant: Plant) -> None:
        self._stop = threading.Event()
        self._budget = CpuBudget(CPU_SHARE, BURST_SECONDS, self._stop)
        self._answers = ThreadPoolExecutor(1, "brsl-page-answers")
        self._ranked: tuple[Board, Ranking, float] | None = None
        self._reader = Follower(plant, self._stop)
        self._spans = SpanService(plant, self._stop)
        self._reader.start()

    def close(self) -> None:
        """Does not wait: the threads end by themselves."""
        self._stop.set()
        self._answers.shutdown(wait=False)

    def wait_until_closed(self) -> None:
        """A Kafka client that is still at work when the process ends can crash it."""
        for thread in (self._reader, self._spans):
            if thread.is_alive():
                thread.join(CLOSE_SECONDS)

    def overview(self, search: str, condition: str, start: int) -> Future[bytes]:
        return self._answers.submit(
            self._answer, lambda _, ranking: ranking.overview(search, condition, start, PAGE_UNITS)
        )

    def unit(self, request: Request, output: str) -> Future[bytes]:
        """A request from time 0 is for the newest rows, which the board keeps."""
        return self._answers.submit(self._answer, partial(self._unit_view, request, output))

    def _unit_view(self, request: Request, output: str, board: Board, ranking: Ranking) -> Json | None:
        view = unit_view(board, ranking, request.model, request.unit, output)
        if view is None:
            return None
        trace = board.traces[request.model, request.unit]
        read = partial(self._spans.view, trace.pulse.shape.blueprint, view["selected"], view["ts"])
        if request.from_ts:
            found = read(request)
            for each in view["outputs"]:
                each["chart"] = each["chart"] and found["chart"] | {"tracks": each["chart"]["tracks"]}
            return view | {"trends": found["trends"], "span": found["span"]}
        if not request.with_inputs or not trace.has_its_rows or view["kept"]["from"] is None:
            return view
        trace.inputs_from = min(trace.inputs_from or MAX_TS, view["kept"]["from"])
        found = read(request._replace(from_ts=trace.inputs_from))
        if found["span"]["rows"] >= TREND_POINTS:
            trace.inputs_from = None  # to start again from the rows that are kept, before any is thinned
        view["trends"]["inputs"] = found["trends"]["inputs"]
        return view | {"span": found["span"]}

    def _answer(self, view: Callable[[Board, Ranking], Json | None]) -> bytes:
        self._budget.pay()
        with self._reader.lock, np.errstate(over="ignore", invalid="ignore"):
            board = self._reader.board
            ranking = self._ranking(board)
            status = {**ranking.status(), "problem": self._reader.problem}
            return orjson.dumps({"status": status, "view": view(board, ranking)})

    def _ranking(self, board: Board) -> Ranking:
        if self._ranked is None or self._ranked[0] is not board or time.monotonic() >= self._ranked[2]:
            before = time.thread_time()
            ranking = Ranking(board)
            lasts = max((time.thread_time() - before) / RANKING_SHARE, MIN_RANKING_SECONDS)
            self._ranked = (board, ranking, time.monotonic() + lasts)
        return self._ranked[1]


def unit_view(board: Board, ranking: Ranking, model: str, unit: str, output: str) -> Json | None:
    trace = board.open(model, unit)
    if trace is None:
        return None
    pulse, shape = trace.pulse, trace.pulse.shape
    conditions = ranking.conditions(pulse)
    if output not in shape.outputs:
        output = next((each.output for each in conditions if each.output in shape.outputs), shape.outputs[0])
    details = {"episodes": pulse.log.episodes, "selected": output, "status": ranking.status_of(pulse)}
    return {**ranking.row(pulse, conditions), **shape.view, **details, **trace.view(output)}
