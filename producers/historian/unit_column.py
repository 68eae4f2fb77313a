"""Find the column that tells a plant's units apart, where it is not headed `unit`.

A column is tried by reading the files with it. It has to part samples that would otherwise be mixed.
"""

import shlex
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from producers.historian.conflicts import FEW_CONFLICTS
from producers.historian.counts import listed, quoted
from producers.historian.history import History
from producers.historian.words import names_units
from topics.errors import UserError

MOST_TRIALS = 3


def with_units_apart(
    mixed: History, read_with: Callable[[str], History], cleanup: ExitStack
) -> tuple[History, str | None]:
    """The better history; and a column that parts the units, but whose heading does not say so."""
    conflicts = mixed.counts.samples_skipped["conflict"]
    are_many = conflicts >= FEW_CONFLICTS and 20 * conflicts > mixed.counts.samples_used
    is_unexplained = are_many and not len(mixed.conflicts.change_logs.found())
    headings = [
        heading
        for heading, choice in mixed.reading.unit_choices.items()
        if len(choice.names) > 1 or (not choice.is_watched and conflicts and names_units(heading))
    ]
    headings += [h for h in mixed.reading.unit_choices if is_unexplained and not names_units(h)]
    for heading in headings[:MOST_TRIALS]:
        is_watched = mixed.reading.unit_choices[heading].is_watched
        flag = shlex.join(["--unit-column", heading])
        try:
            apart = cleanup.enter_context(read_with(heading))
        except UserError:
            if is_watched:
                mixed.counts.note(f"warning: if the column {quoted(heading)} names units, add {flag}")
            continue
        ends_conflicts = (
            conflicts >= FEW_CONFLICTS and 10 * apart.counts.samples_skipped["conflict"] < conflicts
        )
        if ends_conflicts and not names_units(heading):
            apart.reading.close()
            return mixed, heading
        if ends_conflicts or (is_watched and take_turns(apart)):
            apart.counts.note(
                f"took the units {listed(apart.units)} from the column {quoted(heading)}; a file with "
                f"just one of them needs {flag}, and --unit-column none ignores the column"
            )
            return apart, None
        if is_watched and len({channel for _, channel in apart.reading.series}) < len(apart.reading.series):
            mixed.counts.note(
                f"warning: the column {quoted(heading)} holds {listed(apart.units)}, which were read as one "
                f"unit; add {flag} to give each a model of its own"
            )
        apart.reading.close()
    return mixed, None


def take_turns(history: History) -> bool:
    """Whether units have samples of one tag side by side, and not one after another as duty pumps do."""
    channel_of = np.unique([channel for _, channel in history.reading.series], return_inverse=True)[1]
    samples, turns = np.zeros(len(channel_of), np.int64), 0
    for window in history.reading.store.windows():
        series = window["series"][np.argsort(channel_of[window["series"]], kind="stable")]
        turns += int(((np.diff(series) != 0) & (np.diff(channel_of[series]) == 0)).sum())
        samples += np.bincount(series, minlength=len(samples))
    of_commonest = np.zeros(channel_of.max() + 1, np.int64)
    np.maximum.at(of_commonest, channel_of, samples)
    of_others = int(samples.sum() - of_commonest.sum())
    return of_others >= FEW_CONFLICTS and 4 * turns > of_others
