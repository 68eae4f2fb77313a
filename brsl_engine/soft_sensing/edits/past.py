"""What a fit still holds of its past: the rows that it learned last, and the channels' values in them."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from brsl_engine.learner import Learner
from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.soft_sensing.angle_learner import AngleLearner, AnyLearner
from brsl_engine.soft_sensing.edits.lineage import plain_read, scaling_of
from brsl_engine.soft_sensing.runner import Runner
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.evaluation import evaluate_rows
from brsl_engine.terms.expression import reads_of

ROUNDING = 1e-3  # of a column's largest value; samples are kept in single precision, and then scaled


class Lessons(NamedTuple):
    """Rows as a learner was given them, oldest first."""

    steps: Ints
    terms: Floats
    outputs: Floats  # NaN where not learned


class Readings(NamedTuple):
    """Channels' values by step, NaN where unknown."""

    channels: tuple[str, ...]
    steps: Ints  # increasing
    values: Floats

    def at(self, steps: Ints, channels: Sequence[str]) -> Floats:
        found = np.full((len(steps), len(channels)), np.nan)
        held = np.isin(steps, self.steps)
        rows = self.steps.searchsorted(steps[held])
        for column, name in enumerate(channels):
            if name in self.channels:
                found[held, column] = self.values[rows, self.channels.index(name)]
        return found

    def terms_at(self, steps: Ints, dictionary: Dictionary) -> Floats:
        depth = dictionary.max_lag
        needed = np.unique(steps[:, None] - np.arange(depth + 1))  # so each step follows all of its lags
        table = self.at(needed, dictionary.inputs + dictionary.outputs)
        terms = evaluate_rows(dictionary._program, table, 0, len(table), len(dictionary.names))
        return np.asarray(terms[needed.searchsorted(steps)])


def inner(learner: AnyLearner) -> Learner:
    return learner._learner if isinstance(learner, AngleLearner) else learner


def awaits_references(learner: AnyLearner) -> bool:
    return isinstance(learner, AngleLearner) and bool(np.isnan(learner._centres[0]))


def lessons_of(learner: AnyLearner) -> Lessons:
    core = inner(learner)
    width = len(core.terms)
    if isinstance(learner, AngleLearner) and awaits_references(learner):
        steps, rows = learner._held_stamps, learner._held
    elif core._method is None:
        steps, rows = core._calibration.stamps, core._calibration.rows
    else:
        pool, scaling = core._method.state.pool, core._method.state.scaling
        rows = pool.values * scaling.scale + scaling.centre
        turn, age = pool.stamps.copy(), np.zeros(len(rows), np.int64)
        for output, (ring, count) in enumerate(zip(pool.rings, pool.counts.tolist(), strict=True)):
            places = ring[(count - 1 - np.arange(min(count, len(ring)))) % len(ring)]
            rows[~np.isin(np.arange(len(rows)), places), width + output] = np.nan
            # Once time has been wound back, an older row may have the later stamp.
            turn[places], age[places] = np.minimum.accumulate(turn[places]), np.arange(len(places))
        order = np.lexsort((-age, turn))
        order = order[pool.users[order] > 0]
        steps, rows = pool.stamps[order], rows[order]
    return Lessons(steps, rows[:, :width], rows[:, width:])


def recover(
    runner: Runner, lessons: Lessons, recent: Readings, changed: Collection[str]
) -> tuple[Readings, Flags]:
    """All that is known of the channels, and which lessons those values bear out.

    Only there can a new term be worked out. A sampled output's lessons are averages of many rows, and
    those from before a rewind, or from a fitted model, may be of other rows with the same steps.
    """
    dictionary, buffer = runner.dictionary, runner.sensor.buffer
    own = dictionary.inputs + dictionary.outputs
    direct = ~np.isfinite(lessons.outputs[:, list(runner.sensor.sampled)]).any(1)
    cells: list[tuple[str, Ints, Floats]] = []  # the later overrule the earlier
    for column, tree in enumerate(dictionary._trees):
        if (read := plain_read(tree)) and dictionary.names[column] not in dictionary._references:
            nominal, scale = scaling_of(dictionary, read.channel)
            values = nominal + scale * lessons.terms[direct, column]
            cells.append((read.channel, lessons.steps[direct] - read.lag, values))
    plain = [at for at, name in enumerate(dictionary.outputs) if name not in dictionary.angles]
    cells += [(dictionary.outputs[at], lessons.steps[direct], lessons.outputs[direct, at]) for at in plain]
    buffered = buffer.table.values[: buffer.rows].copy()
    buffered[:, buffer.inputs :][buffer.table.notes["measured"][: buffer.rows] == 0] = np.nan
    cells += [
        (name, buffer.first_step + np.arange(buffer.rows), buffered[:, at]) for at, name in enumerate(own)
    ]
    cells = [cell for cell in cells if cell[0] not in changed]
    known = _tabulated([*cells, *_cells(recent)])  # so that the samples are put to the test

    # An output's lag may have been a stand-in, and a reference is shown to the learner as zero.
    unsure = {*dictionary.outputs, *changed}
    firm = [
        column
        for column, (name, tree) in enumerate(zip(dictionary.names, dictionary._trees, strict=True))
        if name not in dictionary._references and unsure.isdisjoint(read.channel for read in reads_of(tree))
    ]
    stored = np.hstack([lessons.terms[:, firm], lessons.outputs[:, plain]])
    names = [dictionary.outputs[at] for at in plain]
    again = np.hstack([known.terms_at(lessons.steps, dictionary)[:, firm], known.at(lessons.steps, names)])
    return _tabulated([*_cells(recent), *cells]), np.asarray(direct & agree(again, stored).all(1))


def agree(values: Floats, stored: Floats) -> Flags:
    """But for rounding, or where either is unknown."""
    size = np.nan_to_num(np.abs(stored)).max(0, initial=0.0)
    with np.errstate(invalid="ignore"):
        return np.asarray(~(np.abs(values - stored) > ROUNDING * size))


def _cells(readings: Readings) -> list[tuple[str, Ints, Floats]]:
    return [(name, readings.steps, readings.values[:, at]) for at, name in enumerate(readings.channels)]


def _tabulated(cells: list[tuple[str, Ints, Floats]]) -> Readings:
    channels = tuple(dict.fromkeys(name for name, _, _ in cells))
    steps = np.unique(np.concatenate([np.zeros(0, np.int64), *(steps for _, steps, _ in cells)]))
    table = np.full((len(steps), len(channels)), np.nan)
    for name, at, values in cells:
        finite = np.isfinite(values)
        table[steps.searchsorted(at[finite]), channels.index(name)] = values[finite]
    return Readings(channels, steps, table)
