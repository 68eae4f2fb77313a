"""What a fit keeps around its learner, by channel: lags, late values, slow dynamics and estimates."""

import numpy as np

from brsl_engine.soft_sensing import stand_ins
from brsl_engine.soft_sensing.absences.estimates import LAST_STEP, fill_inputs
from brsl_engine.soft_sensing.absences.estimator import Estimator
from brsl_engine.soft_sensing.constants import PATTERN_MEMORY
from brsl_engine.soft_sensing.edits.lineage import Lineage
from brsl_engine.soft_sensing.edits.past import Readings
from brsl_engine.soft_sensing.lag_buffer import NOTE
from brsl_engine.soft_sensing.runner import Runner


def carry_outputs(new: Runner, old: Runner, terms: Lineage, sources: dict[int, int]) -> None:
    """`sources` has the old place of each output that goes on."""
    tracks, blind, was_blind = new.sensor.buffer.table.tracks, new.staleness._runs, old.staleness._runs
    new.staleness._rows = old.staleness._rows
    for output, source in sources.items():
        own = tracks[["delay", "lags"]][output].item()
        tracks[output] = old.sensor.buffer.table.tracks[source]
        tracks["delay"][output], tracks["lags"][output] = own
        blind.outputs[output], blind.losses[output] = was_blind.outputs[source], was_blind.losses[source]
        if output in new.hidden.waiting:
            new.hidden.waiting[output].extend(old.hidden.waiting.get(source, ()))
        if (theirs := old.sensor.sampled.get(source)) is None or not new.sensor.lags[output]:
            tracks["sampled"][output] = tracks["reach"][output] = 0
            continue
        new.sensor.sampled[output] = dynamics = new.sensor._new_dynamics(output)
        if len(theirs.frozen):
            row = np.zeros(len(theirs.own))
            row[theirs.own] = theirs.frozen
            dynamics.frozen = terms.of(row)[dynamics.own]
        dynamics.trials = [
            (step, y, before, n, terms.of(means)) for step, y, before, n, means in theirs.trials
        ]
        dynamics.pole, dynamics.pole_sd, dynamics.noise_ratio = (
            theirs.pole,
            theirs.pole_sd,
            theirs.noise_ratio,
        )
        if dynamics.lag is None and theirs.pole > 0:  # the steady state is all that is left
            dynamics.pole, dynamics.pole_sd, dynamics.noise_ratio = 0.0, 0.0, 1.0


def carry_lags(new: Runner, old: Runner, known: Readings, sources: dict[int, int], last_step: int) -> None:
    """Fill the lag buffer as far back as the new terms read, so that the very next row is complete."""
    buffer, theirs, dictionary = new.sensor.buffer, old.sensor.buffer, new.dictionary
    if not (dictionary.max_lag or buffer.delay_rows):
        return
    first = last_step - dictionary.max_lag - buffer.delay_rows - PATTERN_MEMORY
    steps = np.arange(min(first, theirs.first_step) if theirs.rows else first, last_step + 1)
    values = known.at(steps, dictionary.inputs + dictionary.outputs)
    notes, outputs = np.zeros((len(steps), len(dictionary.outputs)), NOTE), values[:, buffer.inputs :]
    notes["measured"] = measured = np.isfinite(outputs)
    notes["blind"] = ~np.isfinite(known.terms_at(steps, dictionary)).all(1, keepdims=True)
    latest = np.maximum.accumulate(np.where(measured, np.arange(len(steps))[:, None], 0))
    outputs[:] = np.take_along_axis(outputs, latest, 0)
    held = theirs.first_step - int(steps[0]) + np.arange(theirs.rows)
    for output, source in sources.items():
        notes[held, output] = theirs.table.notes[: theirs.rows, source]
        outputs[held, output] = theirs.table.values[: theirs.rows, theirs.inputs + source]
    buffer.table = table = buffer.table._replace(values=values, notes=notes)
    buffer.rows, buffer.first_step = len(steps), int(steps[0])
    new.sensor.stale_from, new.sensor.roll_credit = old.sensor.stale_from, old.sensor.roll_credit
    if (untracked := table.tracks["count"] == 0).any():  # a model with no lags keeps no track
        for row, given in enumerate(np.where(measured & untracked, outputs, np.nan)):
            stand_ins.enter_measurements(table, row, int(steps[row]), given)
    window = new.staleness._runs.window
    window[:] = values[-len(window) :]


def carry_estimates(new: Estimator, old: Estimator | None, known: Readings, last_step: int | None) -> None:
    """An input that is missing now has no recent rows to show how it goes with the others."""
    reads, own = new._reads, new._known
    if old and set(reads.names) <= set(old._reads.names):
        places, theirs = [old._reads.names.index(name) for name in reads.names], old._known
        own.counts[:] = theirs.counts
        for vector, source in (
            (own.mean, theirs.mean),
            (own.last, theirs.last),
            (own.last_variance, theirs.last_variance),
        ):
            vector[:] = source[places]
        for matrix, source in (own.levels, theirs.levels), (own.moves, theirs.moves):
            matrix[:] = np.tril((np.tril(source) + np.tril(source, -1).T)[np.ix_(places, places)])
    elif last_step is not None and len(steps := known.steps[known.steps <= last_step]):
        about, learn = np.zeros((3, len(steps), len(reads.names))), np.ones(len(steps), np.bool_)
        fill_inputs(own, reads.turns, known.at(steps, reads.names), steps, learn, reads.work, about)
        own.counts[LAST_STEP] = last_step
