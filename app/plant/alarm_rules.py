"""The plant file's `[alarms]` table."""

from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from brsl_engine.results import CHANGE, ChangeKind
from topics.plant_tables import DurationMs, PlantTable

Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
"""From the least urgent to the most."""

Unspaced = Annotated[str, AfterValidator(lambda text: "".join(text.split()))]


class Rule(PlantTable):
    """Selects the events that meet all of its keys. A key left out selects anything."""

    units: list[str] = Field(["*"], min_length=1)
    models: list[str] | None = Field(None, min_length=1)
    outputs: list[Unspaced] | None = Field(None, min_length=1)
    # Terms are full of `*` and `[`, so they are names and never patterns.
    terms: list[Unspaced] | None = Field(None, min_length=1)
    kinds: list[ChangeKind] = Field([CHANGE], min_length=1)
    min_size: float = Field(0.0, ge=0)
    severity: Literal["info", "warning", "critical", "none"] = "warning"

    def selects(
        self, *, unit: str, model: str, output: str, terms: Collection[str], kind: str, size: float | None
    ) -> bool:
        return (
            kind in self.kinds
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
