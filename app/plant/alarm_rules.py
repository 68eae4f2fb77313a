"""The plant file's `[alarms]` table."""

import re
from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import Annotated, Final, Literal

from pydantic import AfterValidator, Field

from brsl_engine.monitoring.detector import CONDITION_KINDS, ConditionKind
from brsl_engine.results import CHANGE, ChangeKind
from topics.plant_tables import DurationMs, PlantTable

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
"""From the least urgent to the most."""

SILENT_UNIT: Final = "silent-unit"
NO_ROWS: Final = "no-rows"
STANDING_KINDS = (*CONDITION_KINDS, SILENT_UNIT, NO_ROWS)
"""Those that stand until they clear. `brsl alarms` finds the last two itself."""
AlarmKind = Literal[ChangeKind, ConditionKind, "silent-unit", "no-rows"]

Unspaced = Annotated[str, AfterValidator(lambda text: "".join(text.split()))]


def check_page(url: str) -> str:
    """Strict, since Alertmanager refuses a whole alert whose link it cannot parse."""
    if not re.fullmatch(
        r"https?://([\w.-]+|\[[0-9A-Fa-f:]+\])(:\d+)?(/([\w.~/-]|%[0-9A-Fa-f]{2})*)?", url, re.ASCII
    ):
        raise ValueError(
            'give the address of the plant page, as in "https://brsl.example.com/", with no password, ? or #'
        )
    return url.removesuffix("/") + "/"


class Rule(PlantTable):
    """Selects the events that meet all of its keys. A key left out selects anything."""

    units: list[str] = Field(["*"], min_length=1)
    models: list[str] | None = Field(None, min_length=1)
    outputs: list[Unspaced] | None = Field(None, min_length=1)
    # Terms are full of `*` and `[`, so they are names and never patterns.
    terms: list[Unspaced] | None = Field(None, min_length=1)
    kinds: list[AlarmKind] | None = Field(None, min_length=1)
    min_size: float = Field(0.0, ge=0)
    severity: Literal["info", "warning", "critical", "none"] = "warning"

    def covers(self, kind: str) -> bool:
        if self.kinds is not None:
            return kind in self.kinds
        # A rule that was written to sort out or to mute changes must not hide a fault.
        is_for_changes = self.terms or self.min_size or (self.severity == "none" and self.units == ["*"])
        return kind == CHANGE or (kind in STANDING_KINDS and not is_for_changes)

    def selects(
        self, *, unit: str, model: str, output: str, terms: Collection[str], kind: str, size: float | None
    ) -> bool:
        return (
            self.covers(kind)
            and any(unit == pattern or fnmatchcase(unit, pattern) for pattern in self.units)
            and (self.models is None or model in self.models)
            and (self.outputs is None or output in self.outputs)
            and (self.terms is None or any(term in terms for term in self.terms))
            # A change of unknown size may be a large one.
            and (size is None or size >= self.min_size)
        )


class AlarmSettings(PlantTable):
    rules: list[Rule] = Field([])
    group_within_ms: DurationMs = Field(300_000, alias="group_within")
    historical_after_ms: DurationMs = Field(3_600_000, alias="historical_after", gt=0)
    resolve_after_ms: DurationMs = Field(3_600_000, alias="resolve_after", gt=0)
    resend_every_ms: DurationMs = Field(30_000, alias="resend_every", gt=0)
    silent_after_ms: DurationMs | None = Field(None, alias="silent_after", gt=0)
    page: Annotated[str, AfterValidator(check_page)] | None = None
