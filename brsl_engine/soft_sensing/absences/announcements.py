"""Keep the story of each output's terms whole while one fit takes over from another."""

from collections.abc import Callable, Collection
from typing import Any

from brsl_engine.results import INITIAL, Change, Coefficient, Equation, OutputEquation, Refinement
from brsl_engine.soft_sensing.block import is_news


class Announcements:
    """An output's first terms are announced once. A successor's first terms only refine them."""

    def __init__(self, stored: dict[str, Any] | None = None) -> None:
        stored = stored or {"told": [], "early": {}, "inherited": {}}
        self._told: list[str] = stored["told"]  # outputs whose first terms have been announced
        self._early: dict[str, float] = stored[
            "early"
        ]  # the size of those that a waiting successor has found
        self._inherited: dict[str, list[list[Any]]] = stored["inherited"]  # a predecessor's last terms
        self._due: dict[str, float] = stored.get("due", {})  # the sizes of moves that an edit has made

    @property
    def pending(self) -> bool:
        return bool(self._inherited)

    def saved(self) -> dict[str, Any]:
        saved = {"told": self._told, "early": self._early, "inherited": self._inherited}
        return saved | ({"due": self._due} if self._due else {})

    def retold(self, changes: list[Change]) -> list[Change]:
        """The current fit's changes, as they are to be published."""
        self._told = sorted({*self._told, *(change.output for change in changes)})
        return self.refined(changes)

    def refined(self, changes: list[Change]) -> list[Change]:
        """The same once no successor can come, when there is no more to note."""
        return list(filter(is_news, map(self._refined, changes)))

    def hold_back(self, changes: list[Change]) -> None:
        """A waiting successor's."""
        self._early |= {change.output: change.size for change in changes}

    def drop_successor(self) -> None:
        self._early = {}

    def follow(
        self, old: "Announcements", settled: Collection[OutputEquation], outputs: Collection[str]
    ) -> None:
        """Go on with the story of these `outputs`, from a model whose `settled` equations were announced."""
        told = {each.output: _listed(each) for each in settled} | old._inherited
        self._inherited = {name: terms for name, terms in told.items() if name in outputs}
        self._told = sorted(self._inherited)

    def owe(self, sizes: dict[str, float]) -> None:
        """These outputs' terms are settled already, so no event will come to tell how they differ."""
        self._due = sizes

    def overdue(self, equation: Callable[[], Equation], step: int) -> list[Change]:
        due, self._due = self._due, {}
        return self._first_terms(equation(), due, step) if due else []

    def hand_over(
        self, old: Equation | None, new: Equation, settled: dict[str, float], step: int
    ) -> list[Change]:
        for output in old.outputs if old else ():
            if output.output in self._told:
                self._inherited.setdefault(output.output, _listed(output))
        early, self._early = self._early, {}
        return self._first_terms(new, early | settled, step)

    def _first_terms(self, equation: Equation, sizes: dict[str, float], step: int) -> list[Change]:
        return self.retold(
            [
                Change(step, step, name, INITIAL, terms, (), tuple(term.term for term in terms), sizes[name])
                for name, _, _, terms in equation.outputs
                if name in sizes
            ]
        )

    def _refined(self, change: Change) -> Change:
        if change.output not in self._inherited:
            return change
        before = [Coefficient(*term) for term in self._inherited.pop(change.output)]
        known = {term.term for term in before}
        return Refinement(*change)._replace(
            kind=INITIAL,
            added=tuple(term for term in change.added if term.term not in known),
            removed=tuple(term for term in before if term.term not in change.support),
        )


def _listed(equation: OutputEquation) -> list[list[Any]]:
    return [list(term) for term in equation.terms]
