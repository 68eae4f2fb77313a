"""Deviations from the baseline: one standing condition for each fault, from its raise to its clear."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brsl_engine.monitoring.baseline_fit import fit_charts
from brsl_engine.monitoring.charts import (
    LEVEL,
    Charting,
    ChartSpace,
    chart_rows,
    new_charts,
    new_recent,
    new_vigil,
)
from brsl_engine.monitoring.constants import (
    AMOUNT_ROWS,
    CALM,
    CALM_ROWS,
    FIRST_REVIEW_ROWS,
    LAGS,
    MOST_CALM_ROWS,
    NEWS,
    OWN_FAULT,
    RECENT_ROWS,
    RELAPSE_ROWS,
    SETTLED_ROWS,
    SMALL_FAULT_CALM_ROWS,
)
from brsl_engine.monitoring.detector import CLEARED, DEVIATION, RAISED, STUCK, UPDATED, Condition
from brsl_engine.monitoring.diagnosis import blind_spot, find_onset, fit_equations, moved_terms, new_equations
from brsl_engine.monitoring.features import NEVER, feature_table, new_featuring
from brsl_engine.monitoring.own_terms import Extender, choose_own_terms, new_own_terms
from brsl_engine.monitoring.sensors import FLAT_AT_LIMIT, LONG_AT_LIMIT, SOUND, SUSPECT
from brsl_engine.numerics.compiling import Floats, Ints
from brsl_engine.numerics.pinning import pin
from brsl_engine.terms.dictionary import Dictionary


class Episodes(NamedTuple):
    """Counts are of rows taken."""

    raised_at: Ints  # [1]: the count at the latest raise
    cleared_at: Ints  # [1]


class Deviations:
    def __init__(self, dictionary: Dictionary) -> None:
        self.dictionary, self._inputs = dictionary, len(dictionary.inputs)
        inputs, outputs = self._inputs, len(dictionary.outputs)
        self.own_terms = new_own_terms(dictionary)
        sizes = inputs, inputs + outputs, len(self.own_terms.terms)
        features = len(feature_table(*sizes)[0])
        self.featuring, self.charts = new_featuring(*sizes), new_charts(features, inputs, outputs)
        self.vigil, self.recent = new_vigil(outputs), new_recent(inputs + outputs, outputs)
        self.equations = new_equations(dictionary)
        self.episodes = Episodes(*(np.array([value]) for value in (0, NEVER)))
        self.standing: dict[int, Condition] = {}
        """By output, as last published."""
        self._waits = False

    @cached_property
    def _charting(self) -> Charting:
        space = ChartSpace(*map(np.zeros, np.repeat(self.charts.weights.shape, 2)))
        return pin(Charting(self.featuring, self.charts, self.vigil, self.recent, space))

    @cached_property
    def _extender(self) -> Extender:
        return Extender(self.own_terms, self.dictionary)

    def fit(self, steps: Ints, values: Floats) -> None:
        fit_equations(self.equations, self.dictionary, steps, values)
        static = choose_own_terms(self.own_terms, self.dictionary, self.equations.terms)
        values = self._extender.extend(steps, values)
        fit_charts(self.featuring, self.charts, steps, values, static)

    def run(self, steps: Ints, values: Floats, worth: NDArray[np.int8], departure: Floats) -> list[Condition]:
        """Fills `departure` for the rows judged. Marks in `worth` an output found stuck at its limit."""
        news: list[Condition] = []
        start, values = 0, self._extender.extend(steps, values)
        while start < len(steps):
            stop, wanted = chart_rows(self._charting, steps, values, departure, start)
            for output, condition in self.standing.items():
                if condition.kind == STUCK:
                    flat = worth[start:stop, self._inputs + output]
                    flat[flat != SOUND] = SUSPECT
            if wanted:
                news += self._attend(steps.item(stop - 1), worth[stop - 1, self._inputs :])
            start = stop
        return news

    def begin_row(self, steps: Ints, values: Floats, departure: Floats) -> bool:
        """Of sound values. Says whether it needs attention."""
        self._waits = chart_rows(self._charting, steps, self._extender.extend(steps, values), departure, 0)[1]
        return self._waits

    def finish_row(self, step: int) -> list[Condition]:
        waits, self._waits = self._waits, False
        return self._attend(step, np.full(len(self.vigil.standing), SOUND, np.int8)) if waits else []

    def explain(self, stamp: int, onset: int) -> list[Condition]:
        """A sensor has failed since `onset`, which accounts for any deviation raised since."""
        later = [output for output, condition in self.standing.items() if condition.onset + LAGS >= onset]
        news = [self._clear(stamp, output) for output in later]
        if not self.standing:
            self.charts.smoothed[:] = 0.0
        return news

    def forget_history(self) -> None:
        self.standing.clear()
        self.vigil.standing[:] = False
        self.charts.smoothed[:] = self.recent.taken[:] = 0
        self.own_terms.steps[:] = new_own_terms(self.dictionary).steps
        self.featuring.last_step[0] = self.episodes.cleared_at[0] = NEVER

    def _attend(self, step: int, worth: NDArray[np.int8]) -> list[Condition]:
        vigil, standing = self.vigil, self.standing
        worst = int((vigil.share**2).sum(0).argmax())
        if not standing:
            return self._raise(step, worst, worth)
        news = [
            self._clear(step, output)
            for output in list(standing)
            if vigil.calm[output] >= vigil.calm_needed[output]
        ]
        if standing and vigil.settled[0] >= SETTLED_ROWS:
            for output in np.flatnonzero(~vigil.drawn_in & (vigil.share[LEVEL] > OWN_FAULT))[:1].tolist():
                news += self._raise(step, output, worth)
        if standing and vigil.review_in[0] <= 0:
            age = self.recent.taken[0] - self.episodes.raised_at[0]
            vigil.review_in[0] = min(max(age, FIRST_REVIEW_ROWS), RECENT_ROWS)
            recovered = [output for output in standing if vigil.share[:, output].max() < CALM]
            if recovered and worst not in standing and vigil.share[LEVEL, worst] > OWN_FAULT:
                # The first output has recovered, and what keeps the condition standing is another.
                raised = self._raise(step, worst, worth)
                news += raised + [self._clear(step, output) for output in recovered if raised]
            for output in list(standing):
                news += self._review(step, output)
        return news

    def _raise(self, step: int, output: int, worth: NDArray[np.int8]) -> list[Condition]:
        if worth[output] == FLAT_AT_LIMIT:  # a few more rows will tell whether it is stuck
            return []
        vigil, episodes, count = self.vigil, self.episodes, self.recent.taken[0]
        if not self.standing:
            relapse = count - episodes.cleared_at[0] < RELAPSE_ROWS
            vigil.patience[0] = min(2 * vigil.patience[0], MOST_CALM_ROWS) if relapse else CALM_ROWS
            vigil.drawn_in[:] = False
        vigil.standing[output] = vigil.drawn_in[output] = True
        vigil.calm[output], vigil.blind_spot[output] = 0, 0.0
        vigil.calm_needed[output] = max(vigil.patience[0], SMALL_FAULT_CALM_ROWS)
        vigil.review_in[0], vigil.settled[0], episodes.raised_at[0] = FIRST_REVIEW_ROWS, 0, count
        steps, values, levels = self._latest_rows(output)
        name, onset = self.dictionary.outputs[output], int(steps[find_onset(levels)])
        if worth[output] == LONG_AT_LIMIT:
            value = float(values[-1, self._inputs + output])
            self.standing[output] = Condition(step, onset, STUCK, RAISED, name, float(f"{value:.6g}"))
        else:
            self.standing[output] = self._diagnosed(Condition(step, onset, DEVIATION, RAISED, name), output)[
                0
            ]
        return [self.standing[output]]

    def _clear(self, step: int, output: int) -> Condition:
        self.vigil.standing[output] = self.vigil.drawn_in[output] = False
        self.episodes.cleared_at[0] = self.recent.taken[0]
        return self.standing.pop(output)._replace(stamp=step, state=CLEARED)

    def _review(self, step: int, output: int) -> list[Condition]:
        """An update, if there is news: further terms, or quite another amount."""
        old = self.standing[output]
        if old.kind == STUCK or self.vigil.calm[output] or self.vigil.share[:, output].max() < CALM:
            return []
        new, scatter = self._diagnosed(old._replace(stamp=step, state=UPDATED), output)
        if not _is_update(old, new, scatter):
            return []
        # A term that merely is not excited just now has still moved.
        now = {term.term: term for term in (*new.terms, *old.terms)} | {term.term: term for term in new.terms}
        self.standing[output] = new._replace(terms=tuple(now.values()))
        return [self.standing[output]]

    def _diagnosed(self, condition: Condition, output: int) -> tuple[Condition, float]:
        """With its amount and terms; and how much the amount varies from row to row."""
        steps, values, levels = self._latest_rows(output)
        channel, first = self._inputs + output, int(steps.searchsorted(condition.onset))
        centre, scale = self.featuring.centre[channel], self.featuring.scale[channel]
        noise = scale / (float(self.charts.weights[channel, output]) or 1.0)
        errors, measured = levels[first:] * noise, values[first:, channel]
        self.vigil.blind_spot[output] = blind_spot((measured - errors - centre) / scale, errors / scale)
        terms = moved_terms(
            self.equations, self.dictionary, output, steps, values, levels * noise, noise, first
        )
        errors = errors[np.isfinite(errors)]
        amount = float(errors[-AMOUNT_ROWS:].mean()) if len(errors) else None
        return condition._replace(amount=amount, terms=terms), float(errors.std()) if len(errors) else 0.0

    def _latest_rows(self, output: int) -> tuple[Ints, Floats, Floats]:
        recent = self.recent
        slots = np.arange(max(recent.taken[0] - RECENT_ROWS, 0), recent.taken[0]) % RECENT_ROWS
        channels = recent.values.shape[1]
        values = self.featuring.centre[:channels] + self.featuring.scale[:channels] * recent.values[slots]
        return recent.steps[slots], values, recent.levels[slots, output].astype(np.float64)


def _is_update(old: Condition, new: Condition, scatter: float) -> bool:
    """Where coefficients have moved, the amount only follows the load, and is no news."""
    moves = {term.term: term.now - term.baseline for term in old.terms}
    for name, before, now in new.terms:
        if abs(now - before - moves.get(name, 0.0)) > NEWS * abs(moves.get(name, 0.0)):
            return True
    known = old.amount or 0.0
    return (
        not new.terms
        and new.amount is not None
        and abs(new.amount - known) > max(NEWS * abs(known), 2 * scatter)
    )
