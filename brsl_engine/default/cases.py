"""One output's recent rows, laid out for review."""

import math

import numpy as np

from brsl_engine.changes.constants import FEWEST_SIDE_ROWS, USUAL_DRIFT_LEVEL
from brsl_engine.changes.drift import DriftModel
from brsl_engine.changes.selection import Columns
from brsl_engine.changes.verdicts import Case
from brsl_engine.default.case_loops import SPREAD, choose_terms, describe_columns, gather, list_latest
from brsl_engine.default.default_state import DefaultState
from brsl_engine.learning.rules import Rules
from brsl_engine.numerics.compiling import Floats, Ints


def lay_out(state: DefaultState, rules: Rules, output: int, twins: Ints) -> Case:
    """The rows since the output's latest onset, standardised at the operating point and weighed."""
    reviews, pool, wanted = state.reviews, state.pool, state.reviews.wanted[output]
    candidates = state.horseshoe.candidates[0 if rules.shared else output]
    terms, offered = np.empty(len(wanted) + 1, np.int64), np.zeros(len(wanted), np.bool_)
    size, columns = choose_terms(wanted, candidates, state.recall.curves, twins, offered, terms)
    terms, members = terms[:columns], list(range(size))
    places, weight = latest_places(state, output, pool.counts.item(output) - reviews.since.item(output))
    model = DriftModel(np.empty((len(places), columns)), np.empty(len(places)), weight)
    table, flags = np.empty((SPREAD + 1, columns)), np.zeros((3, columns), np.bool_)
    spread = gather(
        pool, state.operating, state.recall, output, places, terms, size, model.arrays, table, flags
    )
    held = describe_columns(
        terms,
        reviews.wanted,
        reviews.always,
        state.handover.signs,
        reviews.former,
        state.scaling.centre,
        state.scaling.scale,
        output,
        rules.shared,
        state.published.settled.item(output),
        spread,
        table,
        flags,
    )
    cost, sign, origin, usual, former, units, gains, _, _ = table
    known = Columns(flags[0], flags[1], cost, sign, origin, usual, former, rules.support_limit - held)

    residuals = model.fit(members, max(reviews.drift_level.item(output), USUAL_DRIFT_LEVEL)).residuals()
    model.reweigh(residuals)
    last = residuals[-FEWEST_SIDE_ROWS:].tolist()
    latest = (math.hypot(*last) * spread) ** 2 / len(last)
    return Case(model, known, members, terms, units, latest, pool.values, places, gains, spread)


def latest_places(state: DefaultState, output: int, rows: int) -> tuple[Ints, Floats]:
    """Where an output's latest rows lie in the pool, oldest first, and their robust weights."""
    rings, count = state.pool.rings, state.pool.counts.item(output)
    rows = min(rows, count, rings.shape[1])
    places, weight = np.empty(rows, np.int64), np.empty(rows)
    list_latest(rings, state.handover.robust_weight, output, count, places, weight)
    return places, weight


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
