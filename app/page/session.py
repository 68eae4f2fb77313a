"""All that exists only while somebody looks at the page: a reader, and a thread that answers."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import orjson

from app.page.board import Board
from app.page.budget import CpuBudget
from app.page.follower import Follower
from app.page.ranking import Ranking
from app.page.views import Json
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
        self._reader.start()

    def close(self) -> None:
        """Does not wait: both threads end by themselves."""
        self._stop.set()
        self._answers.shutdown(wait=False)

    def wait_until_closed(self) -> None:
        """A Kafka client that is still at work when the process ends can crash it."""
        self._reader.join(CLOSE_SECONDS)

    def overview(self, search: str, condition: str, start: int) -> Future[bytes]:
        return self._answers.submit(
            self._answer, lambda _, ranking: ranking.overview(search, condition, start, PAGE_UNITS)
        )

    def unit(self, model: str, unit: str, output: str, until: int | None) -> Future[bytes]:
        return self._answers.submit(
            self._answer, lambda board, ranking: unit_view(board, ranking, model, unit, output, until)
        )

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


def unit_view(
    board: Board, ranking: Ranking, model: str, unit: str, output: str, until: int | None = None
) -> Json | None:
    trace = board.open(model, unit)
    if trace is None:
        return None
    pulse, shape = trace.pulse, trace.pulse.shape
    conditions = ranking.conditions(pulse)
    if output not in shape.outputs:
        output = next((each.output for each in conditions if each.output in shape.outputs), shape.outputs[0])
    details = {**shape.view, "episodes": pulse.log.episodes, "selected": output}
    past = None if until is None else board.open(model, unit, until)
    history = trace.view_with(past, output) if past else trace.view(output)
    return {**ranking.row(pulse, conditions), **details, **history}
