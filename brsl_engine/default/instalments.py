"""Work on the calibration rows, shared out over the last of them.

A whole plant may finish calibrating on one row, and no row has time for all its first fits. Each task
sees a fixed number of rows, so the result is the same whether they are done early or all at the end.
"""

from collections.abc import Callable

from brsl_engine.numerics.compiling import Floats, Ints


class Instalments:
    def __init__(self, tasks: list[Callable[[], None]], first: int, last: int) -> None:
        """The first task sees at least `first` rows, and the last sees `last`."""
        self.first, self.last = first, last
        spread = [first + (last - first) * (place + 1) // len(tasks) for place in range(len(tasks))]
        self._tasks = list(zip(spread, tasks, strict=True))
        self._seen, self._given = 0, b""

    def still_hold(self, rows: Floats, stamps: Ints, first: int) -> bool:
        """Whether the work so far was done on the start of these rows; a gap in an output may move them."""
        same = self._given == rows[: self._seen].tobytes() + stamps[: self._seen].tobytes()
        return same and (first, len(rows)) == (self.first, self.last)

    def work(self, rows: Floats, stamps: Ints, take: Callable[[Floats, Ints], None]) -> None:
        """Do the tasks for which there are rows enough. `take` gets the rows that are new to each."""
        seen = self._seen
        while self._tasks and self._tasks[0][0] <= len(rows):
            count, task = self._tasks.pop(0)
            if count > self._seen:
                take(rows[self._seen : count], stamps[self._seen : count])
                self._seen = count
            task()
        if self._seen > seen:
            self._given = rows[: self._seen].tobytes() + stamps[: self._seen].tobytes()
