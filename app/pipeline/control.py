"""The control topic's commands: reset a unit's model, wind its time back, and accept it as healthy."""

import base64
import logging
from dataclasses import dataclass

import orjson

from app.pipeline import state
from app.pipeline.edits import misfit
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant.blueprint import Blueprint
from app.plant.watching import new_monitor
from brsl_engine import Model, Monitor
from topics.samples import BadRecord, read_json

# For a whole partition, and not a unit: `brsl state` works on what the changelog holds.
CHECKPOINT_REQUEST = b'{"command":"checkpoint"}'

log = logging.getLogger("brsl.control")


@dataclass(frozen=True)
class Reset:
    model: str
    issued_ts: int
    fitted: bytes | None = None

    def encode(self) -> bytes:
        fitted = None if self.fitted is None else base64.b64encode(self.fitted).decode()
        return orjson.dumps({"command": "reset", "model": self.model, "ts": self.issued_ts, "fitted": fitted})

    def apply(self, pipeline: UnitPipeline, offset: int) -> bool:
        """False if the state holds this command already."""
        if is_applied(self, pipeline, offset):
            return False
        blueprint = pipeline.blueprint
        model, monitor = (
            (blueprint.new_model(), None) if self.fitted is None else fitted_parts(self.fitted, blueprint)
        )
        pipeline.model = model
        pipeline.watchkeeper.replace_monitor(monitor or new_monitor(blueprint))
        mark_applied(self, pipeline, offset)
        start = "recalibrates" if self.fitted is None else "starts from a fitted model"
        log.info("model %r of unit %r was reset, and %s", blueprint.name, pipeline.unit, start)
        return True


@dataclass(frozen=True)
class Accept:
    model: str
    issued_ts: int

    def encode(self) -> bytes:
        return orjson.dumps({"command": "accept", "model": self.model, "ts": self.issued_ts})

    def apply(self, pipeline: UnitPipeline, offset: int) -> bool:
        if is_applied(self, pipeline, offset):
            return False
        refuse_if_damaged(pipeline)
        if not pipeline.monitor:
            raise BadRecord(
                "bad-command", "the worker's plant file gives this model no baseline; use one file for both"
            )
        pipeline.watchkeeper.accept()
        mark_applied(self, pipeline, offset)
        log.info("model %r of unit %r learns a new baseline", pipeline.blueprint.name, pipeline.unit)
        return True


@dataclass(frozen=True)
class Rewind:
    model: str
    issued_ts: int
    keeps_held: bool

    def encode(self) -> bytes:
        return orjson.dumps(
            {"command": "rewind", "model": self.model, "ts": self.issued_ts, "keeps_held": self.keeps_held}
        )

    def apply(self, pipeline: UnitPipeline, offset: int) -> bool:
        if is_applied(self, pipeline, offset):
            return False
        refuse_if_damaged(pipeline)
        pipeline.aligner.rewind(self.issued_ts if self.keeps_held else None)
        pipeline.model.forget_history()
        if pipeline.monitor:
            pipeline.monitor.forget_history()
        pipeline.published_rows = 0
        mark_applied(self, pipeline, offset)
        log.info("the time of model %r of unit %r was wound back", pipeline.blueprint.name, pipeline.unit)
        return True


Command = Reset | Accept | Rewind


def decode_command(value: bytes | None) -> Command:
    match read_json(value, max_bytes=len(value or b"")):
        case {"command": "rewind", "model": str(model), "ts": int(ts), "keeps_held": bool(keeps_held)}:
            return Rewind(model, ts, keeps_held)
        case {"command": "accept", "model": str(model), "ts": int(ts)}:
            return Accept(model, ts)
        case {"command": "reset", "model": str(model), "ts": int(ts), "fitted": str() | None as fitted}:
            try:
                return Reset(model, ts, None if fitted is None else base64.b64decode(fitted, validate=True))
            except ValueError:
                pass
    raise BadRecord(
        "bad-command",
        "the record is not a command; write to this topic with `brsl reset` and `brsl accept` only",
    )


def refuse_if_damaged(pipeline: UnitPipeline) -> None:
    if pipeline.aligner.is_set_aside:
        raise BadRecord("bad-command", "the model's stored state is damaged; run `brsl reset` first")


def is_applied(command: Command, pipeline: UnitPipeline, offset: int) -> bool:
    """Offsets alone would fail on a topic made anew."""
    last_offset, last_ts = pipeline.last_command
    return offset <= last_offset and command.issued_ts <= last_ts


def mark_applied(command: Command, pipeline: UnitPipeline, offset: int) -> None:
    pipeline.last_command = (offset, max(command.issued_ts, pipeline.last_command[1]))


def fitted_parts(fitted: bytes, blueprint: Blueprint) -> tuple[Model, Monitor | None]:
    """The model, and the monitor if it has finished its baseline and the plant file wants one."""
    try:
        header, arrays, model = state.open_state(fitted)
        monitor = state.stored_monitor(arrays)
    except ValueError as error:
        problem = f"cannot be read: {error}"
    else:
        changed = misfit(header, model, blueprint)
        if not changed:
            model.forget_history()
            if not (monitor and monitor.has_baseline and blueprint.spec.baseline):
                return model, None
            monitor.forget_history(announce=False)
            return model, monitor
        problem = f"was made with another plant file, which differs in its {changed}"
    raise BadRecord(
        "bad-command", f"the fitted model {problem}; run `brsl backtest` with this plant file again"
    )
