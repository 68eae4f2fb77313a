"""One model of one unit, as an entry of `brsl status --json`."""

import shlex
from collections.abc import Collection

from app.plant.silence import in_words, silence_limit_ms
from app.rows.sample_queue import NEVER
from app.status.unit_progress import Json, UnitProgress
from brsl_engine.results import CALIBRATING, MISSING_INPUT, OFF, OK, STATUS_NAMES

DAMAGED = "damaged"
CONDITION_FIELDS = ("kind", "channel", "ts", "onset_ts", "amount", "measure", "summary")


def model_status(progress: UnitProgress, standing: Collection[Json], now_ms: int, *, damaged: bool) -> Json:
    row = progress.last_row
    status, why = (DAMAGED, repair_of(progress)) if damaged else status_and_cause(progress, now_ms)
    last_row = {"ts": row.ts, "status": row.status, "published_ts": row.published_ms}
    return {
        "model": progress.blueprint.name,
        "status": status,
        "why": why,
        "calibration": progress.calibration,
        "baseline": progress.baseline,
        "last_row": None if row.ts == NEVER else last_row,
        "conditions": [
            {name: each.get(name) for name in CONDITION_FIELDS}
            for each in sorted(standing, key=lambda each: (each["kind"], each["channel"]))
        ],
        "silent_channels": progress.silent_channels(standing),
    }


def repair_of(progress: UnitProgress) -> str:
    flags = shlex.join(["--unit", progress.unit, "--model", progress.blueprint.name])
    return (
        f"its stored state is damaged; run `brsl state import PLANT FILE {flags}` with a backup, "
        f"or `brsl reset PLANT {flags}`"
    )


def status_and_cause(progress: UnitProgress, now_ms: int) -> tuple[str, str | None]:
    """The status, and why it is not predicting."""
    blueprint, row = progress.blueprint, progress.last_row
    if row.ts == NEVER:
        return "waiting", "it has had no row yet; check that all of its channels send samples"
    if row.status == STATUS_NAMES[OFF]:
        return STATUS_NAMES[OFF], f"its last row was outside `running` ({blueprint.spec.running})"
    quiet_ms = now_ms - max(row.published_ms or 0, row.ts)
    if quiet_ms > silence_limit_ms(blueprint.plant, blueprint.name):
        return "silent", f"no row for {in_words(quiet_ms)}; its samples, or its worker, have stopped"
    if row.status == STATUS_NAMES[MISSING_INPUT]:
        why = "a lag or a term had no value"
        if row.missing:
            why = f"its last row had no good value of {', '.join(row.missing)}"
        elif row.undefined:
            why = f"{', '.join(row.undefined)} cannot be worked out"
        return STATUS_NAMES[MISSING_INPUT], why
    if not progress.calibrated:
        rows = progress.calibration_rows()
        behind = [name for name, count in rows.items() if count == min(rows.values())]
        who = "each output" if len(behind) == len(rows) else ", ".join(behind)
        why = f"waiting for enough rows with a good value of {who} and of every input"
        return STATUS_NAMES[CALIBRATING], why
    return STATUS_NAMES[OK], None
