"""One output's recent rows, laid out for review."""

import numpy as np

from brsl_engine.changes.constants import (
    ACTIVE_COST,
    CANDIDATE_COST,
    FARTHEST_ORIGIN,
    FEWEST_SIDE_ROWS,
    USUAL_DRIFT_LEVEL,
)
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.drift_fit import gather
from brsl_engine.changes.selection import Columns
from brsl_engine.changes.verdicts import Case
from brsl_engine.default.default_state import DefaultState
from brsl_engine.learning.rules import Rules
from brsl_engine.memory.knots import evaluate
from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.tracking.constants import LEAST_SPREAD


def lay_out(state: DefaultState, rules: Rules, output: int, twins: dict[int, int]) -> Case:
    """The rows since the output's latest onset, standardised at the operating point and weighed."""
    reviews, operating, scaling = state.reviews, state.operating, state.scaling
    group, wanted = group_of(state, rules, output), reviews.wanted[output]
    own, candidates = wanted.nonzero()[0], state.horseshoe.candidates[group.start]
    offered = np.zeros_like(wanted)
    offered[candidates] = True
    offered = straightened(offered, wanted, twins) & ~wanted
    terms, at = np.concatenate([candidates[:1], own, offered.nonzero()[0]]), len(wanted) + output
    slots = latest_slots(state, output, state.pool.counts[output] - reviews.since[output])
    places = state.pool.rings[output, slots].astype(np.int64)
    level, spread, scale = operating.level[terms], operating.spread[terms], scaling.scale[terms]
    output_spread = max(operating.usual[at], operating.spread[at])

    design = np.empty((len(places), len(terms)))
    gather(state.pool.values, places, terms, level, 1 / spread, design)
    usual = operating.usual[terms]
    curved = [column for column, term in enumerate(own.tolist(), 1) if term in twins]
    for column in curved:
        curve = list(twins).index(terms[column])
        shape = state.recall.shapes[output, curve]
        values = evaluate(shape, state.recall.grid[output, curve], state.pool.values[places, terms[column]])
        usual[column] = max(shape.std(), 1e-6)
        spread[column] = max(values.std(), LEAST_SPREAD * usual[column])
        design[:, column] = (values - values.mean()) / spread[column]
    measured, weight = (
        state.pool.values[places, at],
        state.handover.robust_weight[output, slots] + np.float64(1e-30),
    )
    model = DriftModel(design, (measured - (measured * weight).sum() / weight.sum()) / output_spread, weight)
    members = list(range(1 + len(own)))
    residuals = model.fit(members, max(int(reviews.drift_level[output]), USUAL_DRIFT_LEVEL)).residuals()
    model.reweigh(residuals)

    held = reviews.wanted[group].sum(0) > wanted
    origin = (level + scaling.centre[terms] / scale) / spread
    origin[np.abs(origin) > FARTHEST_ORIGIN] = origin[curved] = 0.0
    units = output_spread * scaling.scale[at] / (spread * scale)
    known = Columns(
        fixed=reviews.always[output, terms],
        held=held[terms],
        cost=np.where(state.horseshoe.active[group.start, terms], ACTIVE_COST, CANDIDATE_COST),
        sign=state.handover.signs[output, terms].astype(np.float64),
        origin=origin,
        usual=np.where(usual > 0, usual / spread, 1.0),
        former=np.abs(reviews.former[output, terms, 0]) / units,
        room=rules.support_limit - int(held.sum()),
    )
    known.fixed[0], known.sign[0], known.origin[0] = True, 0.0, 0.0
    known.fixed[curved] |= not state.published.settled[output]
    return Case(
        model,
        known,
        members,
        terms,
        units,
        float((residuals[-FEWEST_SIDE_ROWS:] ** 2).mean() * output_spread**2),
        state.pool.values[places],
        output_spread / spread,
        output_spread,
    )


def straightened(terms: Flags, wanted: Flags, twins: dict[int, int]) -> Flags:
    """A window cannot judge a curve, so one outside the equation is offered as its twin, or as a line."""
    terms = terms.copy()
    for curve, twin in twins.items():
        if twin >= 0:
            terms[twin], terms[curve] = (terms[twin] or terms[curve]) and not wanted[curve], False
    return terms


def group_of(state: DefaultState, rules: Rules, output: int) -> slice:
    """The outputs that share this one's support."""
    return slice(0, len(state.pool.counts)) if rules.shared else slice(output, output + 1)


def latest_slots(state: DefaultState, output: int, rows: int) -> Ints:
    """Where an output's latest rows lie in its ring, oldest first."""
    count, depth = int(state.pool.counts[output]), state.pool.rings.shape[1]
    slots: Ints = np.arange(count - min(rows, count, depth), count) % depth
    return slots


def stamp_of(state: DefaultState, output: int, rows: int) -> int:
    """The stamp of the oldest of an output's latest rows."""
    return int(state.pool.stamps[state.pool.rings[output, latest_slots(state, output, rows)[0]]])
