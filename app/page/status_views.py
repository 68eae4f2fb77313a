"""What `brsl status` says, in its own words, laid out for the page."""

from collections.abc import Mapping

from app.page.pulse import Pulse
from app.page.views import Json, natural_order
from app.status.lines import CONDITION, NO_ROW, letter_words, model_lines, status_words
from app.status.model_status import model_status
from app.status.recent_letters import Letter, by_reason

LISTED_LETTERS = 200


def status_view(pulse: Pulse, letters: list[Letter], now_ms: int) -> Json:
    """The page has a table of its own for the conditions."""
    model = model_status(pulse.progress, pulse.standing, now_ms, damaged=is_damaged(pulse, letters))
    lines = [list(line) for line in model_lines(model) if line.label != CONDITION]
    return {"lines": [["status", [status_words(model)]], *lines], "letters": letter_views(letters)}


def is_damaged(pulse: Pulse, letters: list[Letter]) -> bool:
    """The page reads no state, but a damaged one turns its model's samples into dead letters."""
    return any(
        each.is_of_damage and each.model == pulse.shape.name and each.published_ms > pulse.published_ms
        for each in letters
    )


def letter_views(letters: list[Letter]) -> list[Json]:
    return [group | {"words": letter_words(group)} for group in by_reason(letters)]


def letter_list(letters: Mapping[str | None, list[Letter]], models: Mapping[str, str]) -> Json:
    """Of the whole plant, the most frequent first. `models` gives a model of each unit that has rows."""
    groups = [
        group | {"unit": unit, "model": models.get(unit or "")}
        for unit, own in letters.items()
        for group in letter_views(own)
    ]
    groups.sort(key=lambda each: (-each["count"], natural_order(each["unit"] or "")))
    return {"listed": groups[:LISTED_LETTERS], "count": len(groups), "no_row": NO_ROW}
