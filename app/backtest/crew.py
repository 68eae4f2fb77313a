"""Deal a backtest's units out to processes, and take their results back in the order of a single one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Self, TypeVar

from app.backtest.driver import by_unit
from app.backtest.share import Ending, Learned, Share
from app.backtest.share_process import ShareProcess
from app.pipeline.stats import Stats
from app.plant import Plant
from topics.samples import SampleBlock

Answer = TypeVar("Answer")

# How far the calls may run ahead of the answers, for each process. This bounds the records in memory.
SAMPLES_AHEAD, CALLS_AHEAD, FEWEST_CALLS_AHEAD = 100_000, 64, 2


class OwnShare:
    """The only share, which needs no process. It works when its answer is asked for."""

    def __init__(self, plant: Plant) -> None:
        self._share = Share(plant)

    def call(self, method: Callable[..., Answer], *arguments: object) -> Callable[[], Answer]:
        return partial(method, self._share, *arguments)


class Crew:
    """`work` is each unit's, on any scale. A unit stays with the process that had least when it came."""

    def __init__(self, plant: Plant, work: Mapping[str, int], processes: int) -> None:
        self._work = work
        self._homes: dict[str, ShareProcess | OwnShare] = {}
        self._loads: dict[ShareProcess | OwnShare, int] = {OwnShare(plant): 0} if processes == 1 else {}
        with ExitStack() as stack:
            while len(self._loads) < processes:
                self._loads[stack.enter_context(closing(ShareProcess(plant)))] = 0
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self, slices: Iterable[list[SampleBlock]], on_progress: Callable[[int], object]
    ) -> Iterator[Learned]:
        """`on_progress` is told how many samples have been learned."""
        done = 0
        for learned, samples in self._in_order(self._calls(slices)):
            yield from learned
            on_progress(done := done + samples)

    def endings(self) -> Iterator[Ending]:
        calls = ((home.call(Share.endings, unit), 0) for unit, home in self._homes.items())
        for endings, _ in self._in_order(calls):
            yield from endings

    def stats(self) -> Stats:
        """Only the counts that a backtest prints."""
        total = Stats()
        for share in self._loads:
            own = share.call(Share.stats)()
            total.rows += own.rows
            total.changes += own.changes
            total.conditions += own.conditions
            total.dropped += own.dropped
        return total

    def _calls(
        self, slices: Iterable[list[SampleBlock]]
    ) -> Iterator[tuple[Callable[[], list[Learned]], int]]:
        for blocks in slices:
            for unit, own in by_unit(blocks).items():
                yield self._home(unit).call(Share.learn, unit, own), sum(len(block.ts) for block in own)
        for unit, home in self._homes.items():
            yield home.call(Share.finish, unit), 0

    def _home(self, unit: str) -> ShareProcess | OwnShare:
        if unit not in self._homes:
            self._homes[unit] = min(self._loads, key=self._loads.__getitem__)
            self._loads[self._homes[unit]] += self._work[unit]
        return self._homes[unit]

    def _in_order(self, calls: Iterable[tuple[Callable[[], Answer], int]]) -> Iterator[tuple[Answer, int]]:
        """Each call comes with its number of samples, and so does its answer."""
        waiting: deque[tuple[Callable[[], Answer], int]] = deque()
        processes, ahead = len(self._loads), 0
        for call in calls:
            waiting.append(call)
            ahead += call[1]
            while len(waiting) > processes * (
                FEWEST_CALLS_AHEAD if ahead > processes * SAMPLES_AHEAD else CALLS_AHEAD
            ):
                answer, samples = waiting.popleft()
                ahead -= samples
                yield answer(), samples
        for answer, samples in waiting:
            yield answer(), samples
