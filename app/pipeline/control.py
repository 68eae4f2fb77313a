"""The control topic's one command: start a unit's model afresh, or from a fitted one."""

import base64
import logging
from dataclasses import dataclass

import orjson

from app.pipeline import state
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant.blueprint import Blueprint
from app.plant.limits import MAX_CONTROL_BYTES
from brsl_engine import Model
from topics.samples import BadRecord, read_json

log = logging.getLogger("brsl.control")


@dataclass(frozen=True)
class Reset:
    model: str
    issued_ts: int
    fitted: bytes | None = None

    def encode(self) -> bytes:
        fitted = None if self.fitted is None else base64.b64encode(self.fitted).decode()
        return orjson.dumps({"command": "reset", "model": self.model, "ts": self.issued_ts, "fitted": fitted})

    @classmethod
    def decode(cls, value: bytes | None) -> "Reset":
        match read_json(value, MAX_CONTROL_BYTES):
            case {"command": "reset", "model": str(model), "ts": int(ts), "fitted": str() | None as fitted}:
                try:
                    return cls(model, ts, None if fitted is None else base64.b64decode(fitted, validate=True))
                except ValueError:
                    pass
        raise BadRecord(
            "bad-command", "the record is not a command; write to this topic with `brsl reset` only"
        )

    def apply(self, pipeline: UnitPipeline, offset: int) -> bool:
        """False if the state holds this command already. Offsets alone would fail on a topic made anew."""
        last_offset, last_ts = pipeline.last_command
        if offset <= last_offset and self.issued_ts <= last_ts:
            return False
        blueprint = pipeline.blueprint
        pipeline.model = (
            blueprint.new_model() if self.fitted is None else fitted_model(self.fitted, blueprint)
        )
        pipeline.last_command = (offset, max(self.issued_ts, last_ts))
        start = "recalibrates" if self.fitted is None else "starts from a fitted model"
        log.info("model %r of unit %r was reset, and %s", blueprint.name, pipeline.unit, start)
        return True


def decode_command(value: bytes | None) -> Reset:
    return Reset.decode(value)


def fitted_model(fitted: bytes, blueprint: Blueprint) -> Model:
    try:
        header, _, model = state.open_state(fitted)
    except ValueError as error:
        problem = f"cannot be read: {error}"
    else:
        changed = state.misfit(header, model, blueprint)
        if not changed:
            model.forget_history()
            return model
        problem = f"was made with another plant file, which differs in its {changed}"
    raise BadRecord(
        "bad-command", f"the fitted model {problem}; run `brsl backtest` with this plant file again"
    )
