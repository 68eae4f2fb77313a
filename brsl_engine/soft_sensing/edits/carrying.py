"""A model's fits under an edited dictionary.

A new learner calibrates at once on the rows that the old one kept, and inherits from it. Whatever has no
past in those rows is left out, and joins by succession like any channel that comes late.
"""

from collections.abc import Collection

import numpy as np

from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.settings import FEWEST_ROWS, Settings
from brsl_engine.soft_sensing.absences.partial_fit import PartialFit, part_of
from brsl_engine.soft_sensing.absences.succession import Succession
from brsl_engine.soft_sensing.angle_learner import AngleLearner
from brsl_engine.soft_sensing.edits.inheritance import inherit
from brsl_engine.soft_sensing.edits.lineage import trace_terms
from brsl_engine.soft_sensing.edits.past import (
    Lessons,
    Readings,
    awaits_references,
    inner,
    lessons_of,
    recover,
)
from brsl_engine.soft_sensing.edits.surroundings import carry_estimates, carry_lags, carry_outputs
from brsl_engine.soft_sensing.runner import Runner
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.expression import reads_of

AMPLE_ROWS = 100  # or half of those kept: a term that is known on so many of them is taken up at once


class Carrier:
    def __init__(self, old: Succession, new: Dictionary, recent: Readings, changed: Collection[str]) -> None:
        """`recent` has the latest rows. `changed` names the channels whose old values mean something else."""
        self._old, self._runner, self._whole = old, old.current.runner, new
        self._was = was = self._runner.dictionary
        turned = {name for name in was.inputs + was.outputs if was.angles.get(name) != new.angles.get(name)}
        self._changed = {*changed, *turned}
        self._lessons = lessons_of(self._runner.sensor.learner)
        self._known, self._sound = recover(self._runner, self._lessons, recent, self._changed)

    def carry(
        self, settings: Settings, delays: list[int], estimating: bool, last_step: int | None
    ) -> Succession | None:
        """None if nothing that was learned applies."""
        if not (len(self._lessons.steps) or self._runner.sensor.sampled):
            return None
        left_out = self._without_a_past()
        part = part_of(self._whole, left_out)
        if part is None or not (sources := self._sources(part)):
            return None
        fit, old = PartialFit(self._whole, left_out, settings, delays), self._runner
        if not self._teach(fit.runner, self._lessons_for(part), sources):
            return None
        terms, settled = trace_terms(self._was, part, self._changed), dict[str, float]()
        if old.calibrated:
            settled = inherit(inner(fit.runner.sensor.learner), inner(old.sensor.learner), terms)
        carry_outputs(fit.runner, old, terms, sources)
        if last_step is not None:
            carry_lags(fit.runner, old, self._known, sources, last_step)
        fit.estimate_inputs(estimating)
        if fit.estimator:
            elder = None if self._changed.intersection(part.inputs) else self._old.current.estimator
            carry_estimates(fit.estimator, elder, self._known, last_step)
        fits = Succession(self._whole, settings, delays, fit)
        fits.follow(self._old, settled)
        return fits

    def _sources(self, dictionary: Dictionary) -> dict[int, int]:
        """The old place of each output that goes on. An angle needs the references that it had."""
        sources = {
            output: self._was.outputs.index(name)
            for output, name in enumerate(dictionary.outputs)
            if name in self._was.outputs and name not in self._changed
        }
        if isinstance(learner := self._runner.sensor.learner, AngleLearner):
            gone = [
                name not in dictionary._references or read.channel in self._changed
                for name, read in self._was._references.items()
            ]
            return {output: at for output, at in sources.items() if not learner._signs[at, gone].any()}
        return sources

    def _lessons_for(self, dictionary: Dictionary) -> Lessons:
        """The kept rows in this dictionary's columns; NaN where they cannot be worked out."""
        steps, sensor, sources = self._lessons.steps, self._runner.sensor, self._sources(dictionary)
        lineage = trace_terms(self._was, dictionary, self._changed)
        # Rows that wait for a sampled output's pole hold averages of the old terms only.
        sound = self._sound & (not any(source in sensor.sampled for source in sources.values()))
        worked_out = np.where(sound[:, None], self._known.terms_at(steps, dictionary), np.nan)
        terms = np.where(lineage.known, lineage.of(self._lessons.terms), worked_out)
        outputs = np.where(
            (sound & _firsts(steps))[:, None], self._known.at(steps, dictionary.outputs), np.nan
        )
        if not awaits_references(sensor.learner):
            terms[:, [dictionary.names.index(name) for name in dictionary._references]] = 0.0
            outputs[:, [name in dictionary.angles for name in dictionary.outputs]] = np.nan
        outputs[:, list(sources)] = self._lessons.outputs[:, list(sources.values())]
        return Lessons(steps, np.where(np.isfinite(terms), terms, np.nan), outputs)

    def _without_a_past(self) -> frozenset[str]:
        whole, sources = self._whole, self._sources(self._whole)
        _, terms, outputs = self._lessons_for(whole)
        measured = np.isfinite(outputs)
        counts = measured.sum(0)
        usual = int(counts[list(sources)].max(initial=0))
        kept = np.array([at in sources or count >= max(_enough(usual), 1) for at, count in enumerate(counts)])
        measured, needed = measured[:, kept], [_enough(count) for count in counts[kept].tolist()]
        left_out = {name for name, stays in zip(whole.outputs, kept, strict=True) if not stays}
        usable = np.isfinite(terms)
        if any(source in self._runner.sensor.sampled for source in sources.values()):
            lineage = trace_terms(self._was, whole, self._changed)
            left_out |= {name for name, known in zip(whole.names, lineage.known, strict=True) if not known}
        for term in np.argsort(-usable.sum(0), kind="stable").tolist():
            if ((measured & usable[:, term, None]).sum(0) >= needed).all():
                measured = measured & usable[:, term, None]
            else:
                left_out.add(whole.names[term])
        seen = np.isfinite(self._known.at(self._known.steps, whole.inputs)).sum(0)
        read, had = ({channel for channel, _ in each.reads} for each in (whole, self._was))
        had -= self._changed
        left_out |= {name for name, known in zip(whole.inputs, seen, strict=True) if not known} & read - had
        # A term that only waits for its channel must not call for a successor before that has come.
        channels = left_out.intersection(whole.inputs + whole.outputs)
        return frozenset(
            channels
            | {
                name
                for name, tree in zip(whole.names, whole._trees, strict=True)
                if name in left_out and channels.isdisjoint(each.channel for each in reads_of(tree))
            }
        )

    def _teach(self, runner: Runner, lessons: Lessons, sources: dict[int, int]) -> bool:
        """False if too few rows are left to go on predicting."""
        learner, old = runner.sensor.learner, self._runner.sensor.learner
        core, complete = inner(learner), np.isfinite(lessons.terms).all(1)
        useful = complete & np.isfinite(lessons.outputs).any(1)
        rows, steps = np.hstack([lessons.terms, lessons.outputs])[useful], lessons.steps[useful]
        core._seen = inner(old)._seen
        if isinstance(learner, AngleLearner) and isinstance(old, AngleLearner):
            if awaits_references(old):
                learner._held, learner._held_stamps = rows, steps
                return True
            learner._centres[:], references = 0.0, list(runner.dictionary._references)
            for output, source in sources.items():
                learner._centres[output] = old._centres[source]
                for name, sign in zip(self._was._references, old._signs[source], strict=True):
                    if sign:
                        learner._signs[output, references.index(name)] = sign
        if not old.calibrated:
            core._calibration.rows, core._calibration.stamps = rows, steps
            core._calibration.trim()
            return True
        if np.isfinite(lessons.outputs[useful]).sum(0).min() < FEWEST_ROWS:
            return False
        core._method = core._new_method()
        core._method.start(rows, steps)
        return True


def _enough(rows: int) -> int:
    return max(min(rows // 2, AMPLE_ROWS), min(rows, FEWEST_ROWS))


def _firsts(steps: Ints) -> Flags:
    """A late result makes a second lesson of its step."""
    first = np.zeros(len(steps), np.bool_)
    first[np.unique(steps, return_index=True)[1]] = True
    return first
