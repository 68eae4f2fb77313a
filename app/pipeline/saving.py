"""A checkpoint's states, taken a few units at a time: whole, or only their new rows."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice

from app.pipeline import state
from app.pipeline.journal import Journal
from app.pipeline.reminders import Reminders
from app.pipeline.running import Running

# However small, an addition is a record to fetch and open, so a state has about this many at most.
MOST_ADDITIONS = 64
# Of the state's own size. Only a worker that keeps restarting lets the additions come to this.
MOST_SPENT = 2


@dataclass
class Checkpoint:
    """Once it is complete, make durable in this order: the outputs so far, the states, and `resume`.

    Rows may close between its steps. A state may thus be ahead of `resume`, and knows what it has seen.
    """

    resume: dict[str, int] = field(default_factory=dict)
    states: dict[bytes, bytes | None] = field(default_factory=dict)
    """None deletes a key."""
    additions: dict[bytes, bytes] = field(default_factory=dict)
    """Each goes on the end of the state that is stored under its key."""
    steps: Iterator[None] = field(default_factory=lambda: iter(()))
    is_complete: bool = False

    def take_steps(self, most: int | None) -> None:
        taken = sum(1 for _ in islice(self.steps, most))
        self.is_complete = most is None or taken < most


class Saver:
    """Spends as many bytes on whole states as on additions, so traffic is even and so is the work."""

    def __init__(self, reminders: Reminders) -> None:
        self._reminders, self._credit_bytes = reminders, 0

    def steps(
        self,
        changed: Collection[Running],
        checkpoint: Checkpoint,
        bring_up_to_date: Callable[[Running], None],
    ) -> Iterator[None]:
        """Fills the checkpoint. The first steps take each unit once, in order."""
        journals: list[tuple[Journal, Running]] = []
        for running in changed:
            bring_up_to_date(running)
            if journal := running.pipeline.journal:
                addition = checkpoint.additions[running.key] = state.addition(running.pipeline, journal)
                cost = max(len(addition), journal.whole_bytes // MOST_ADDITIONS)
                self._credit_bytes += cost
                journals.append((Journal(journal.whole_bytes, journal.spent_bytes + cost), running))
                state.begin_journal(running.pipeline, journals[-1][0])
                checkpoint.states |= self._reminders.changes_for(running.key, running.pipeline.monitor)
            else:
                self._save_whole(running, checkpoint)
            yield
        journals.sort(key=lambda each: each[0].whole_bytes / each[0].spent_bytes)
        is_saving_up = False
        for journal, running in journals:
            is_saving_up = is_saving_up or journal.whole_bytes > self._credit_bytes
            if not is_saving_up or journal.spent_bytes >= MOST_SPENT * journal.whole_bytes:
                self._credit_bytes = max(self._credit_bytes - journal.whole_bytes, 0)
                del checkpoint.additions[running.key]
                bring_up_to_date(running)
                self._save_whole(running, checkpoint)
                yield

    def _save_whole(self, running: Running, checkpoint: Checkpoint) -> None:
        whole = checkpoint.states[running.key] = state.save(running.pipeline)
        state.begin_journal(running.pipeline, Journal(len(whole)))
        checkpoint.states |= self._reminders.changes_for(running.key, running.pipeline.monitor)
