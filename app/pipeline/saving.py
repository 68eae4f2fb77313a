"""Choose, at a checkpoint, which units store their whole state and which add only their new rows."""

from collections.abc import Collection

from app.pipeline import state
from app.pipeline.journal import Journal
from app.pipeline.units import Running

# However small, an addition is a record to fetch and open, so a state has about this many at most.
MOST_ADDITIONS = 64
# Of the state's own size. Only a worker that keeps restarting lets the additions come to this.
MOST_SPENT = 2


class Saver:
    """Spends as many bytes on whole states as on additions, so traffic is even and so is the work."""

    def __init__(self) -> None:
        self._credit_bytes = 0

    def save(self, changed: Collection[Running]) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
        """Whole states, and what to append to stored ones."""
        additions: dict[bytes, bytes] = {}
        journals: list[tuple[Journal, Running]] = []
        for running in changed:
            if journal := running.pipeline.journal:
                addition = additions[running.key] = state.addition(running.pipeline, journal)
                cost = max(len(addition), journal.whole_bytes // MOST_ADDITIONS)
                self._credit_bytes += cost
                journals.append((Journal(journal.whole_bytes, journal.spent_bytes + cost), running))
        journals.sort(key=lambda each: each[0].whole_bytes / each[0].spent_bytes)
        is_saving_up = False
        for journal, running in journals:
            is_saving_up = is_saving_up or journal.whole_bytes > self._credit_bytes
            if is_saving_up and journal.spent_bytes < MOST_SPENT * journal.whole_bytes:
                state.begin_journal(running.pipeline, journal)
            else:
                self._credit_bytes = max(self._credit_bytes - journal.whole_bytes, 0)
                del additions[running.key]
        states = {}
        for running in changed:
            if running.key not in additions:
                whole = states[running.key] = state.save(running.pipeline)
                state.begin_journal(running.pipeline, Journal(len(whole)))
        return states, additions
