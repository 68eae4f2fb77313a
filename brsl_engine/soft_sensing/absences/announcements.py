"""Keep the story of each output's terms whole while one fit takes over from another."""

from typing import Any

from brsl_engine.results import INITIAL, Change, Coefficient, Equation, Refinement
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

    @property
    def pending(self) -> bool:
        return bool(self._inherited)

    def saved(self) -> dict[str, Any]:
        return {"told": self._told, "early": self._early, "inherited": self._inherited}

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

    def hand_over(self, old: Equation | None, new: Equation, step: int) -> list[Change]:
        for output in old.outputs if old else ():
            if output.output in self._told:
                self._inherited.setdefault(output.output, [list(term) for term in output.terms])
        early, self._early = self._early, {}
        return self.retold(
            [
                Change(step, step, name, INITIAL, terms, (), tuple(term.term for term in terms), early[name])
                for name, _, _, terms in new.outputs
                if name in early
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
