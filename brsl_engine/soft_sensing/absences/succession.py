"""Start without the channels and terms that have no data, and take them up when they come.

What falls behind while a fit calibrates is left out, and the fit starts again. When it comes, a
successor calibrates with it in the background, and takes over once it can predict, with all that the old
fit remembers. So no learner ever sees a made-up column, and no row goes unpredicted for the sake
of a newcomer.
"""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.results import Change, OutputEquation, Steps
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.absences.announcements import Announcements
from brsl_engine.soft_sensing.absences.partial_fit import PartialFit, part_of
from brsl_engine.soft_sensing.absences.undefined import UndefinedTerms
from brsl_engine.soft_sensing.block import Block, joined, net_changes
from brsl_engine.soft_sensing.constants import HEAD_START, IDLE_LOOK, PATIENCE
from brsl_engine.soft_sensing.edits.inheritance import inherit
from brsl_engine.soft_sensing.edits.lineage import trace_terms
from brsl_engine.soft_sensing.edits.past import inner
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.stored.container import Entries
from brsl_engine.terms.dictionary import Dictionary

# Rows of the tally: the values that came since the last look, since the current fit started and since the
# successor did; those that count towards taking a channel up; and how many must.
LATELY, CURRENT, SUCCESSOR, CREDIT, NEEDED = range(5)
ROWS = -1  # the tally's last column counts the rows themselves


class Succession:
    def __init__(
        self, dictionary: Dictionary, settings: Settings, delays: list[int], fit: PartialFit
    ) -> None:
        self._dictionary, self._delays, self.settings = dictionary, delays, settings
        self._channels = dictionary.inputs + dictionary.outputs
        self.current: PartialFit = fit
        self.successor: PartialFit | None = None
        self.undefined = UndefinedTerms(dictionary)
        self._announcements = Announcements()
        self._tally: Ints = np.zeros((5, len(self._channels) + 1), np.int64)
        self._tally[NEEDED] = HEAD_START
        self._until_look = HEAD_START  # rows that may be learned; 0 once nothing is left to look for

    @property
    def estimating(self) -> bool:
        return self.current.estimator is not None

    @estimating.setter
    def estimating(self, wanted: bool) -> None:
        for fit in self._fits():
            fit.estimate_inputs(wanted)

    @property
    def looking(self) -> bool:
        return self._until_look > 0 and (self.estimating or bool(self.current.left_out))

    @property
    def _is_settled(self) -> bool:
        return not (self.looking or self.undefined.watching or self._announcements.pending)

    def begin_row(self, row: OneRow) -> bool:
        fit = self.current
        if fit.left_out or not self._is_settled:
            return False
        return fit.estimator.begin_row(fit.runner, row) if fit.estimator else fit.runner.begin_row(row)

    def run(self, block: Block) -> Steps:
        if self._is_settled:
            return self.current.run(block)
        parts, start, count = [], 0, len(block.steps)
        learnable = block.learnable().cumsum() if self.looking else None
        news = self._announcements.overdue(self.current.runner.sensor.equation, block.steps.item(0))
        while start < count:
            stop = count
            if learnable is not None and self.looking:
                due = self._until_look + (learnable[start - 1] if start else 0)
                stop = min(int(learnable.searchsorted(due)) + 1, count)
            part, start = block.part(start, stop), stop
            if self.undefined.watching:
                self.undefined.watch(part.inputs, part.outputs, part.steps)
            parts.append(self.current.run(part))
            changes = parts[-1].changes
            changes[:] = (
                self._announcements.retold(changes) if self.looking else self._announcements.refined(changes)
            )
            if self.successor:
                unseen = part._replace(snapshots=np.zeros(len(part.steps), np.bool_))
                self._announcements.hold_back(self.successor.run(unseen).changes)
            if self.looking and self._count(part):
                self._hand_over(changes, part.steps.item(-1))
                self._look()
        steps = joined(parts)
        if news:
            later = [change for change in steps.changes if change.stamp > news[0].stamp]
            at_once = steps.changes[: len(steps.changes) - len(later)]
            steps.changes[:] = net_changes(news + at_once, news[0].stamp) + later
        return steps

    def follow(self, old: "Succession", settled: dict[str, float]) -> None:
        """Tell its terms as refinements of those that `old` announced. `settled` is what `inherit` gave."""
        told = old._settled_equations()
        self._announcements.follow(old._announcements, told, self._dictionary.outputs)
        self._announcements.owe(settled)
        if self.current.runner.sensor.learner.rows:
            self.undefined.vouch_for(self.current.runner.dictionary.names)

    def retune(self, settings: Settings) -> bool:
        if not self.current.retune(settings):
            return False
        self.settings = settings
        if self.successor and not self.successor.retune(settings):
            self.successor = self._start(self.successor.left_out, SUCCESSOR)
        return True

    def forget_history(self) -> None:
        self.undefined.forget_history()
        for fit in self._fits():
            fit.forget_history()

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        header, arrays = self.current.saved()
        header["succession"] = own = {
            "until_look": self._until_look,
            "settings": asdict(self.settings) if self.current.left_out else None,
            "announcements": self._announcements.saved(),
            "successor": None,
        }
        if self.successor:
            own["successor"], more = self.successor.saved()
            arrays |= {f"successor.{name}": array for name, array in more.items()}
        return header, arrays | self.undefined.saved() | {"tally": self._tally}

    @classmethod
    def restored(
        cls, dictionary: Dictionary, delays: list[int], header: Entries, arrays: Mapping[str, NDArray[Any]]
    ) -> "Succession":
        fit = PartialFit.restored(dictionary, delays, header, arrays)
        restored = cls(dictionary, fit.runner.sensor.learner.settings, delays, fit)
        if header["succession"] is None:  # format 1 kept none
            return restored
        own = Entries(header["succession"])
        restored._until_look, restored._tally = own["until_look"], arrays["tally"]
        restored.undefined.restore(arrays)
        restored._announcements = Announcements(own["announcements"])
        if own["settings"]:
            restored.settings = Settings(**own["settings"])
        if own["successor"]:
            prefix = "successor."
            more = Entries({k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)})
            restored.successor = PartialFit.restored(dictionary, delays, Entries(own["successor"]), more)
        return restored

    def _settled_equations(self) -> list[OutputEquation]:
        sensor = self.current.runner.sensor
        if not sensor.learner.calibrated:
            return []
        return list(compress(sensor.equation().outputs, inner(sensor.learner)._published.settled))

    def _fits(self) -> list[PartialFit]:
        return [self.current, self.successor] if self.successor else [self.current]

    def _count(self, part: Block) -> bool:
        """Tally the values that came, and say whether it is time to look."""
        learnable = part.learnable()
        values = np.hstack([part.inputs, part.outputs, np.zeros((len(learnable), 1))])
        came = np.isfinite(values[learnable]).sum(0)
        for result in part.results:
            came[len(self._dictionary.inputs) + result.output] += 1
        self._tally[:CREDIT] += came
        self._until_look -= int(came[ROWS])
        return not self._until_look

    def _hand_over(self, changes: list[Change], step: int) -> None:
        if not (self.successor and self.successor.runner.calibrated):
            return
        was, heir, old, settled = self.current.runner, self.successor.runner, None, {}
        if was.calibrated:
            old, terms = was.sensor.equation(), trace_terms(was.dictionary, heir.dictionary)
            settled = inherit(inner(heir.sensor.learner), inner(was.sensor.learner), terms)
            heir.sensor.learner_changed()
        self.current, self.successor = self.successor, None
        news = self._announcements.hand_over(old, heir.sensor.equation(), settled, step)
        earlier = [change for change in changes if change.stamp < step]
        changes[:] = earlier + net_changes(changes[len(earlier) :] + news, step)

    def _look(self) -> None:
        tally = self._tally
        if self.estimating and not self.current.runner.calibrated:
            left_out = self._without_laggards(self.current, tally[CURRENT], HEAD_START)
            if left_out != self.current.left_out:
                self.current, self.successor = self._start(left_out, CURRENT), None
        if self.current.left_out:
            self._choose_successor()
        tally[LATELY] = 0
        if self.successor or not self.current.runner.calibrated:
            self._until_look = HEAD_START
        elif self.current.left_out:
            self._until_look = IDLE_LOOK

    def _choose_successor(self) -> None:
        tally, inputs = self._tally, len(self._dictionary.inputs)
        before = left_out = (self.successor or self.current).left_out
        if self.successor:
            slack = np.where(
                self._among(self.current.left_out), HEAD_START, PATIENCE * self.settings.calibration
            )
            slack[inputs:] = 2**60  # a rare output is what a successor is there to wait for
            left_out = self._without_laggards(self.successor, tally[SUCCESSOR], slack)
        credit, absent = tally[CREDIT, :ROWS], self._among(before)
        credit[:] = np.where(absent, credit + tally[LATELY, :ROWS], 0)
        credit[:inputs] *= (
            4 * tally[LATELY, :inputs] >= 3 * tally[LATELY, ROWS]
        )  # an input must come steadily
        come = {self._channels[place] for place in np.flatnonzero(credit >= tally[NEEDED, :ROWS])}
        left_out -= come | (left_out - {*self._channels, *self.undefined.names()})
        if left_out >= self.current.left_out:
            self.successor = None
        elif left_out != before:
            self.successor = self._start(left_out, SUCCESSOR)

    def _without_laggards(self, fit: PartialFit, came: Ints, slack: Ints | int) -> frozenset[str]:
        """What `fit` leaves out, and whatever has had under half the values that it should have."""
        inputs = len(self._dictionary.inputs)
        expected = np.full(len(self._channels), came[ROWS])
        expected[inputs:] = came[inputs:ROWS][fit.outputs].max()
        behind = (2 * came[:ROWS] + slack <= expected) & ~self._among(fit.left_out)
        laggards = {self._channels[place] for place in np.flatnonzero(behind)}
        left_out = fit.left_out.union(laggards, self.undefined.names())
        if left_out == fit.left_out or part_of(self._dictionary, left_out) is None:
            return fit.left_out
        # Each time it must show more before it is tried again, so a fitful channel cannot keep restarting.
        needed = self._tally[NEEDED, :ROWS]
        needed[behind] = np.minimum(2 * needed[behind], 2**40) if fit is self.successor else needed[behind]
        return left_out

    def _among(self, names: frozenset[str]) -> Flags:
        return np.array([channel in names for channel in self._channels])

    def _start(self, left_out: frozenset[str], tally_row: int) -> PartialFit:
        fit = PartialFit(self._dictionary, left_out, self.settings, self._delays)
        fit.estimate_inputs(self.estimating)
        self._tally[tally_row] = 0
        self._announcements.drop_successor()
        return fit
