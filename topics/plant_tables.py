"""Building blocks of the plant file's tables."""

import difflib
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
DURATION_PART = r"\s*([0-9]+(?:\.[0-9]+)?)\s*(ms|min|s|m|h|d)\s*"
LONGEST_DURATION_MS = 36_500 * UNIT_MS["d"]


def parse_duration_ms(text: object) -> int:
    """Milliseconds in a text such as "500ms", "10m" or "1h30m"."""
    if not isinstance(text, str) or not re.fullmatch(f"(?:{DURATION_PART})+", text):
        raise ValueError(
            f'{text!r} is not a duration; write one in quotes, as in "500ms", "5s", "10m", "2h" or "1d"'
        )
    total = sum(Fraction(number) * UNIT_MS[unit] for number, unit in re.findall(DURATION_PART, text))
    if total != int(total) or total > LONGEST_DURATION_MS:
        raise ValueError(f"{text!r} must be a whole number of milliseconds, and under 100 years")
    return int(total)


DurationMs = Annotated[int, BeforeValidator(parse_duration_ms)]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    for nearest in difflib.get_close_matches(word.lower().strip(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[nearest]!r}?"
    return "choose from " + ", ".join(by_lower_case.values())


class PlantTable(BaseModel):
    """A table of the plant file. Types are not coerced, and an unknown key names the nearest known one."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}; {suggestion(key, known)}")
        return table
