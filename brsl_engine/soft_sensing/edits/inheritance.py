"""What a newly calibrated learner takes over from the one that it replaces.

Calibration sees a few hundred rows. The long memory, the terms' records and the equation itself took
thousands, and go to each output that both learners have learned alike.
"""

from typing import NamedTuple

import numpy as np

from brsl_engine.default.cases import latest_slots
from brsl_engine.default.default_method import DefaultMethod
from brsl_engine.default.default_state import DefaultState
from brsl_engine.default.remembering import latest_rows, memory_of
from brsl_engine.learner import Learner
from brsl_engine.memory.constants import WORTH_ADDING
from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.settings import FEWEST_ROWS
from brsl_engine.soft_sensing.edits.lineage import NEW, Lineage
from brsl_engine.soft_sensing.edits.memories import follow_same_terms, inherit_memory, inherit_shapes
from brsl_engine.soft_sensing.edits.past import agree
from brsl_engine.soft_sensing.edits.trackers import inherit_errors, inherit_filters, inherit_records
from brsl_engine.tracking.row_loop import relearn


class Overlap(NamedTuple):
    """One output in both learners, and the slots of its rings that hold the same rows."""

    output: int
    source: int
    slots: Ints
    old_slots: Ints


def inherit(heir: Learner, old: Learner, terms: Lineage) -> dict[str, float]:
    """Both are calibrated. Returns the outputs whose equations stay settled, with the size of their moves."""
    heir._published.rows[0] = max(heir.rows, old.rows)
    if not (isinstance(heir._method, DefaultMethod) and isinstance(old._method, DefaultMethod)):
        return {}  # Algorithm 1 knows only its window
    sources = [old.outputs.index(name) if name in old.outputs else NEW for name in heir.outputs]
    estate = Inheritance(heir._method, old._method.state, terms, sources)
    return {heir.outputs[output]: size for output, size in estate.hand_down().items()}


class Inheritance:
    def __init__(self, method: DefaultMethod, old: DefaultState, terms: Lineage, sources: list[int]) -> None:
        self._method, self._new, self._old, self._terms = method, method.state, old, terms
        first, count = old.published.support.shape[1], len(sources)
        columns = np.append(terms.source, [NEW if source == NEW else first + source for source in sources])
        raw = Lineage(
            columns, np.append(terms.gain, np.ones(count)), np.append(terms.offset, np.zeros(count))
        )
        centre, scale = method.state.scaling
        self._units = Lineage(
            columns,
            raw.gain * old.scaling.scale[columns] / scale,
            np.nan_to_num(raw.of(old.scaling.centre) - centre) / scale,
        )
        """Between the two learners' standardised rows."""
        found = (self._overlap(output, source) for output, source in enumerate(sources) if source != NEW)
        self._overlaps = [each for each in found if each]

    def hand_down(self) -> dict[int, float]:
        new, rules = self._new, self._method.rules
        self._take_spreads()
        for overlap in self._overlaps:
            self._take_memory(overlap)
        plans = {each.output: self._terms_for(each) for each in self._overlaps}
        plans = {output: wanted for output, wanted in plans.items() if wanted.sum() <= rules.support_limit}
        if rules.shared:
            settled = {bool(self._old.published.settled[each.source]) for each in self._overlaps}
            whole = len(plans) == len(new.pool.counts) and len(settled) == 1
            if not (whole and np.any(list(plans.values()), 0).sum() <= rules.support_limit):
                return {}
        for output, wanted in plans.items():
            self._method._want(output, wanted)
        sizes = {each.output: self._take_equation(each) for each in self._overlaps if each.output in plans}
        return {output: size for output, size in sizes.items() if new.published.settled[output]}

    def _overlap(self, output: int, source: int) -> Overlap | None:
        """None if the two learned different things under one name, as an angle from another reference."""
        states = (self._new, output), (self._old, source)
        slots = [latest_slots(state, own, state.pool.rings.shape[1])[::-1] for state, own in states]
        places = [state.pool.rings[own, each] for (state, own), each in zip(states, slots, strict=True)]
        stamps = [state.pool.stamps[each] for (state, _), each in zip(states, places, strict=True)]
        _, here, there = np.intersect1d(stamps[0], stamps[1], return_indices=True)
        at = len(self._terms.source) + output
        was = self._units.of(self._old.pool.values[places[1][there]].astype(np.float64))[:, at]
        if len(here) < FEWEST_ROWS or agree(self._new.pool.values[places[0][here], at], was).mean() < 0.9:
            return None
        return Overlap(output, source, slots[0][here], slots[1][there])

    def _take_spreads(self) -> None:
        """A term that has been idle of late is still known to move."""
        new, old, units = self._new.operating, self._old.operating, self._units
        moved = units.known & (old.usual[units.source] > 0)
        moved[len(self._terms.source) :] &= np.isin(
            np.arange(len(self._new.pool.counts)), [each.output for each in self._overlaps]
        )
        for own, theirs in (new.usual, old.usual), (new.spread, old.spread):
            own[moved] = (np.abs(units.gain) * theirs[units.source])[moved]

    def _count(self, overlap: Overlap, counts: Ints) -> int:
        """One of the old learner's marks, in the heir's count of rows."""
        age = self._old.pool.counts[overlap.source] - counts[overlap.source]
        return int(self._new.pool.counts[overlap.output] - age)

    def _kept(self, flags: Flags) -> Flags:
        return self._terms.known & flags[self._terms.source]

    def _take_memory(self, overlap: Overlap) -> None:
        new, old, (output, source, slots, old_slots) = self._new, self._old, overlap
        new.reviews.since[output] = since = max(self._count(overlap, old.reviews.since), 0)
        memory, elder = memory_of(new, output), memory_of(old, source)
        if not elder.rows:  # a state of format 1 that has had no review since
            return
        needed = new.published.support[output] | self._kept(old.published.support[source])
        follow_same_terms(memory, elder, self._units, needed)
        before = old.pool.values[old.pool.rings[source, old_slots]].astype(np.float64)
        after = new.pool.values[new.pool.rings[output, slots]].astype(np.float64)
        latest = latest_rows(new, output, new.pool.counts[output] - since)
        if not inherit_memory(memory, elder, self._units, (before, after), *latest):
            new.remembered.taken[output] = max(self._count(overlap, old.remembered.taken), 0)

    def _terms_for(self, overlap: Overlap) -> Flags:
        """The old equation's, and those of calibration's choice that the edit gives reason to add."""
        new, output, theirs = self._new, overlap.output, self._old.reviews.wanted[overlap.source]
        memory, kept = memory_of(new, output), self._kept(theirs)
        lost_some = kept.sum() < theirs.sum()
        kept |= new.reviews.always[output]
        self._method._admit(memory, kept | new.published.support[output])
        wanted: Flags = kept | new.reviews.wanted[output] & (lost_some | ~self._terms.known)
        for curve, twin in self._method._twins.items():
            if twin >= 0 and wanted[curve] and not new.reviews.always[output, twin]:
                wanted[twin] = kept[twin] = False
                kept[curve] = True
        while len(newcomers := np.flatnonzero(wanted & ~kept)):
            without = [memory.unexplained(wanted & (np.arange(len(wanted)) != term)) for term in newcomers]
            fits = wanted.sum() <= self._method.rules.support_limit
            if fits and min(without) > memory.unexplained(wanted) + WORTH_ADDING:
                break
            wanted[newcomers[np.argmin(without)]] = False
        return wanted

    def _take_equation(self, overlap: Overlap) -> float:
        new, old, (output, source, slots, old_slots) = self._new, self._old, overlap
        reviews, published, memory = new.reviews, new.published, memory_of(new, output)
        support, theirs = published.support[output], old.published.support[source]
        came, went = support & ~self._kept(theirs), theirs.copy()
        went[self._terms.source[support & self._terms.known]] = False
        same = not (came.any() or went.any())

        inherit_shapes(memory, memory_of(old, source), self._units)
        inherit_filters(new, old, self._units, output, source)
        inherit_records(new, old, self._units, output, source, same)
        for own, marks in (
            (reviews.steady_since, old.reviews.steady_since),
            (reviews.calibrated_at, old.reviews.calibrated_at),
        ):
            own[output] = self._count(overlap, marks)
        if same:
            inherit_errors(new, old, self._units, output, source)
            new.handover.robust_weight[output, slots] = old.handover.robust_weight[source, old_slots]
            new.records.recorded[output] = max(self._count(overlap, old.records.recorded), 0)
            new.handover.due[output] = self._count(overlap, old.handover.due)
            reviews.drift_level[output] = old.reviews.drift_level[source]
            reviews.proposed[output] = self._kept(old.reviews.proposed[source])
            relearn(
                self._method._tracker, self._method._space, np.zeros((0, len(new.scaling.scale)))
            )  # publishes
        else:
            memory.reshape(support)
            self._method._refit(output, int(new.pool.counts[output] - reviews.since[output]))
        reviews.ready[output], published.settled[output] = (
            old.reviews.ready[source],
            old.published.settled[source],
        )
        published.spread[:] = self._method._full_spread() * new.scaling.scale
        if published.settled[output]:
            published.announced[output] = support
            former = old.reviews.former[source, self._terms.source] / self._terms.gain[:, None]
            former[came] = np.column_stack([published.coefficient[output], published.sd[output]])[came]
            former[:, 1] = np.abs(former[:, 1])
            reviews.former[output, support] = former[support]
        return max(_size(new, output, came), _size(old, source, went))


def _size(state: DefaultState, output: int, terms: Flags) -> float:
    """As a `Change` has it."""
    spread = np.maximum(state.operating.usual, state.operating.spread) * state.scaling.scale
    effects = np.abs(state.published.coefficient[output]) * spread[: len(terms)]
    return float(effects[terms].max(initial=0.0) / spread[len(terms) + output])
