"""Show on stderr that a long command is at work: a bar on a terminal, and elsewhere a line now and then."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self, TypeVar

Item = TypeVar("Item")

FIRST_LINE_S = 5.0
SHORTEST_GAP_S = 10.0
# Later lines come after this share of the time so far, so that a night's run leaves some eighty.
GAP_SHARE = 0.1
REDRAW_S = 0.2


@dataclass
class Phase:
    name: str
    total: int | None = None
    counted: str = ""
    done: int = 0

    def __str__(self) -> str:
        if self.total:
            return f"{self.name}: {self.done:,} of {self.total:,} {self.counted}"
        return f"{self.name}: {self.done:,} {self.counted}" if self.done else self.name


class Progress:
    """A thread does the showing, so a phase that cannot count its steps is not silent either."""

    def __init__(self, command: str, first_line_s: float = FIRST_LINE_S) -> None:
        self._command, self._first_line_s = command, first_line_s
        self._phase = Phase("starting")
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw if sys.stderr.isatty() else self._log, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def begin(self, name: str, total: int | None = None, counted: str = "") -> None:
        self._phase = Phase(name, total, counted)

    def reach(self, done: int) -> None:
        self._phase.done = done

    def track(self, items: Iterable[Item], name: str, total: int, counted: str) -> Iterator[Item]:
        self.begin(name, total, counted)
        for done, item in enumerate(items, 1):
            yield item
            self.reach(done)

    def _log(self) -> None:
        started, gap_s = time.monotonic(), self._first_line_s
        while not self._ended.wait(gap_s):
            elapsed_s = time.monotonic() - started
            sys.stderr.write(f"brsl {self._command}: {self._phase} ({elapsed_s:,.0f} s)\n")
            sys.stderr.flush()
            gap_s = max(SHORTEST_GAP_S, GAP_SHARE * elapsed_s)

    def _draw(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        ) as bar:
            shown, task = self._phase, bar.add_task("", total=None)
            while not self._ended.wait(REDRAW_S):
                if shown is not self._phase:
                    bar.remove_task(task)
                    shown, task = self._phase, bar.add_task("", total=self._phase.total)
                bar.update(task, description=str(shown), completed=shown.done, refresh=True)
