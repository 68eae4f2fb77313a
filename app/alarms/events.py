"""A record of the support-changes or conditions topic, as far as alarms depend on it."""

from typing import Annotated, Any, TypeVar

import orjson
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from brsl_engine.monitoring.detector import ConditionState
from topics.samples import BadRecord, read_json

# Through the year 9999, the last that can be written as a date.
EpochMs = Annotated[int, Field(ge=0, lt=253_402_300_800_000)]


class Term(BaseModel):
    term: str


class Event(BaseModel):
    """Asks for little, since an alarm with a gap in it is better than none."""

    model_config = ConfigDict(frozen=True)

    id: str = Field(min_length=1)
    unit: str = Field(min_length=1)
    ts: EpochMs
    kind: str
    output: str
    model: str = ""
    onset_ts: EpochMs | None = None
    added: list[Term] = []
    removed: list[Term] = []
    size: float | None = None
    summary: str = ""
    refined: bool = False

    @property
    def onset(self) -> int:
        return self.ts if self.onset_ts is None else min(self.onset_ts, self.ts)

    @property
    def identity(self) -> str:
        """The same for a record and its repeats."""
        return self.id

    @property
    def changed_terms(self) -> set[str]:
        return {each.term for each in self.added + self.removed}

    @property
    def words(self) -> str:
        return self.summary or f"the terms of {self.output} changed"


class ConditionEvent(Event):
    """A raise, an update or a clear. Rules take its channel for the output."""

    output: str = Field(alias="channel")
    state: ConditionState
    terms: list[Term] = []

    @property
    def identity(self) -> str:
        return f"{self.id} {self.state}"

    @property
    def changed_terms(self) -> set[str]:
        return {each.term for each in self.terms}

    @property
    def words(self) -> str:
        return self.summary or f"{self.kind} on {self.output}"


Shape = TypeVar("Shape", bound=Event)


def read_event(value: bytes | None, shape: type[Shape]) -> tuple[Shape, dict[str, Any]]:
    """The event, and the whole record that it came from. Raises BadRecord."""
    if value is None:
        raise BadRecord("tombstone", "the record has no value")
    record = read_json(value)
    try:
        event = shape.model_validate(record)
        # orjson reads deeper nesting than it writes, and the record has to be passed on.
        orjson.dumps(record)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the record"
        raise BadRecord("malformed", f"{place}: {fault['msg']}") from None
    except orjson.JSONEncodeError:
        raise BadRecord("malformed", "the record is nested too deeply") from None
    return event, record
