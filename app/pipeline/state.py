"""One model and unit as bytes, and back. Samples that wait for a row are mostly left to Kafka."""

import math
from array import array
from bisect import bisect_right
from typing import Any

import cramjam
import numpy as np

from app.pipeline.additions import Contents, pack_addition, take_additions, used_samples
from app.pipeline.edits import take_up
from app.pipeline.journal import Journal, replay
from app.pipeline.stats import Stats
from app.pipeline.unit_pipeline import UnitPipeline
from app.plant.tables import rate_channel
from app.rows.aligner import Grid
from app.rows.sample_queue import IN_STATE, NEVER, SampleQueue
from brsl_engine import Model, Monitor
from brsl_engine.monitoring.snapshot import as_data, from_data
from brsl_engine.monitoring.team import MonitorTeam, team_from
from brsl_engine.stored.container import Entries, Format


def add_conditions_and_rewinding(header: Entries, _arrays: Entries) -> None:
    header.update(running=True, orphans=[])
    for _, channel in header["channels"]:
        channel["void_offset"] = -1


UNIT = Format("unit", (add_conditions_and_rewinding,))


def save(pipeline: UnitPipeline) -> bytes:
    header, arrays = _described(pipeline, whole=True)
    return repack(header, arrays | _learned(pipeline.model, pipeline.monitor))


def addition(pipeline: UnitPipeline, journal: Journal) -> bytes:
    """The stored state, with these bytes on its end, opens as that of `save` would."""
    header, arrays = _described(pipeline, whole=False)
    header["journal"] = journal.whole_bytes, journal.spent_bytes
    return _compressed(pack_addition(header, arrays | journal.saved()))


def begin_journal(pipeline: UnitPipeline, journal: Journal) -> None:
    """What is stored is now up to date."""
    pipeline.journal = journal
    for queue in pipeline.aligner.queues:
        queue.saved_ts = queue.used_ts[-1] if queue.used_ts else NEVER


def _compressed(packed: bytes) -> bytes:
    return bytes(cramjam.zstd.compress(packed, level=1))


def _learned(model: Model, monitor: Monitor | None) -> dict[str, Any]:
    arrays = {"model": np.frombuffer(model.to_bytes(), np.uint8)}
    if monitor:
        arrays["team" if isinstance(monitor, MonitorTeam) else "monitor"] = np.frombuffer(
            monitor.to_bytes(), np.uint8
        )
    return arrays


def _described(pipeline: UnitPipeline, *, whole: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """All but the model and the monitor."""
    assert pipeline.unfinished_step is None
    aligner, blueprint = pipeline.aligner, pipeline.blueprint
    channels, used_ts, used_values, standing = {}, array("q"), array("d"), []
    for column, queue in zip(blueprint.columns, aligner.queues, strict=True):
        queue.forget_oldest()
        first = 0 if whole else bisect_right(queue.used_ts, queue.saved_ts)
        used_ts += queue.used_ts[first:]
        used_values += queue.used_values[first:]
        standing.append(queue.used_values[-1] if queue.used_values else math.nan)
        # An import may have left waiting samples of any channel in the state.
        keeps = column.kept_samples or queue.kept_ts > queue.closed_ts
        channels[column.channel] = {
            "topic": column.topic,
            "offset": max(queue.last_offset, queue.restored_offset),
            "void_offset": queue.void_offset,
            "shift_ms": queue.shift_ms,
            "closed_ts": queue.closed_ts,
            "forgotten_ts": queue.forgotten_ts,
            "used": len(queue.used_ts),
            "waiting": queue.keep_waiting(column.kept_samples) if keeps else ([], []),
        }
        if first:
            channels[column.channel]["added"] = len(queue.used_ts) - first
    header = {
        "meaning": blueprint.meaning,
        "tuning": blueprint.tuning,
        "last_row_ts": aligner.last_row_ts,
        "published_rows": pipeline.published_rows,
        "last_command": pipeline.last_command,
        "running": pipeline.watchkeeper.running,
        "orphans": as_data(pipeline.watchkeeper.orphans),
        "channels": list(channels.items()),
    }
    with np.errstate(over="ignore"):
        arrays: dict[str, Any] = {
            # Differences of regular times compress to almost nothing.
            "used_ts": np.diff(np.array(used_ts, np.int64), prepend=0),
            # These serve only to tell a repeat; the value that an input stands on is kept whole.
            "used_values": np.array(used_values).astype(np.float32),
            "standing": np.array(standing),
            "levels": np.array(aligner.last_levels, np.float64),
        }
    return header, arrays


def _taken_apart(stored: bytes) -> tuple[Contents, list[Contents]]:
    try:
        whole, additions = take_additions(bytes(cramjam.zstd.decompress(stored)))
    except cramjam.DecompressionError as error:
        raise ValueError(f"it cannot be decompressed ({error})") from None
    return UNIT.read(whole), additions


def last_row_ts(stored: bytes) -> int:
    whole, additions = _taken_apart(stored)
    return int([whole, *additions][-1][0]["last_row_ts"])


def unpack(stored: bytes) -> Contents:
    """The header and arrays, as if it had been stored whole at its last addition."""
    whole, additions = _taken_apart(stored)
    if not additions:
        return whole
    model, monitor = Model.from_bytes(whole[1]["model"].tobytes()), stored_monitor(whole[1])
    replay([arrays for _, arrays in additions], model, monitor)
    header, last = additions[-1]
    arrays = Entries(used_samples(whole, additions), standing=last["standing"], levels=last["levels"])
    arrays.update(_learned(model, monitor))
    for _, channel in header["channels"]:
        channel.pop("added", None)
    return header, arrays


def repack(header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    return _compressed(UNIT.write({key: header[key] for key in header if key != "journal"}, arrays))


def open_state(stored: bytes) -> tuple[dict[str, Any], dict[str, Any], Model]:
    """Raises NewerFormatError for a later release's state, and ValueError for a damaged one."""
    header, arrays = unpack(stored)
    return header, arrays, Model.from_bytes(arrays["model"].tobytes())


def stored_monitor(arrays: dict[str, Any]) -> Monitor | None:
    if "team" in arrays:
        return team_from(arrays["team"].tobytes())
    return Monitor.from_bytes(arrays["monitor"].tobytes()) if "monitor" in arrays else None


def restore(stored: bytes, grid: Grid, unit: str, stats: Stats) -> UnitPipeline:
    """Whatever an edit of the plant file costs the model, its unit's time is not wound back."""
    header, arrays, model = open_state(stored)
    pipeline = UnitPipeline(grid, unit, model)
    pipeline.published_rows = header["published_rows"]
    pipeline.last_command = tuple(header["last_command"])
    watchkeeper = pipeline.watchkeeper
    watchkeeper.running, watchkeeper.orphans = header["running"], from_data(header["orphans"])
    if header["meaning"]["period"] == grid.period_ms:
        levels = dict(
            zip(filter(rate_channel, header["meaning"]["outputs"]), arrays["levels"].tolist(), strict=True)
        )
        rates = filter(rate_channel, grid.blueprint.spec.outputs)
        pipeline.aligner.last_levels = [levels.get(name, math.nan) for name in rates]

    queues = {
        column.channel: (column, queue)
        for column, queue in zip(grid.columns, pipeline.aligner.queues, strict=True)
    }
    used_ts, used_values, start = arrays["used_ts"].cumsum(), arrays["used_values"].astype(np.float64), 0
    for (channel, saved), standing in zip(header["channels"], arrays["standing"], strict=True):
        saved = Entries(saved)
        used = slice(start, start := start + saved["used"])
        if channel in queues and queues[channel][1].shift_ms == saved["shift_ms"]:
            column, queue = queues.pop(channel)
            restore_queue(queue, saved, used_ts[used], used_values[used], standing)
            if column.topic == saved["topic"]:
                queue.restored_offset, queue.void_offset = saved["offset"], saved["void_offset"]
    for _, queue in queues.values():
        # A channel new to the model may bring a long history, of no use and no fault.
        queue.forgotten_ts = header["last_row_ts"]
    pipeline.aligner.close_through(header["last_row_ts"])
    take_up(pipeline, header, stored_monitor(arrays), stats)
    _go_on_adding(pipeline, header, arrays, len(stored))
    return pipeline


def _go_on_adding(pipeline: UnitPipeline, header: dict[str, Any], arrays: dict[str, Any], size: int) -> None:
    """Unless the plant file or a migration has changed what was learned, which no journal would repeat."""
    learned = _learned(pipeline.model, pipeline.monitor)
    stored = {name: each for name, each in arrays.items() if each.dtype == np.uint8}
    if stored.keys() == learned.keys() and all(
        np.array_equal(stored[name], learned[name]) for name in stored
    ):
        whole_bytes, spent_bytes = header.get("journal", (size, 0))
        begin_journal(pipeline, Journal(whole_bytes, max(spent_bytes, size - whole_bytes)))


def restore_queue(queue: SampleQueue, saved: dict[str, Any], ts: Any, values: Any, standing: float) -> None:
    queue.forgotten_ts = saved["forgotten_ts"]
    queue.close_through(saved["closed_ts"])
    queue.used_ts.frombytes(ts.tobytes())
    queue.used_values.frombytes(values.tobytes())
    if queue.used_ts:
        queue.used_values[-1] = standing
        queue.latest_ts = queue.reached_ts = queue.used_ts[-1]
    for waiting_ts, value in zip(*saved["waiting"], strict=True):
        queue.add(waiting_ts - queue.shift_ms, math.nan if value is None else value, IN_STATE)
    queue.kept_ts, queue.last_offset = queue.latest_ts, -1
