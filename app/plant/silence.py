"""When a unit that publishes no row counts as silent."""

from app.plant.tables import Plant

MISSED_ROWS = 3
# Long enough for a dead worker's partitions to move to another.
SILENT_AFTER_MS = 60_000


def silence_limit_ms(plant: Plant, model: str) -> int:
    spec = plant.models[model]
    grace_ms = max(plant.channels[name].grace_ms or spec.grace_ms for name in spec.channels)
    return max(plant.alarms.silent_after_ms or SILENT_AFTER_MS, MISSED_ROWS * spec.period_ms + grace_ms)


def in_words(duration_ms: int) -> str:
    for size_ms, name in ((86_400_000, "days"), (3_600_000, "h"), (60_000, "min")):
        if duration_ms >= 2 * size_ms:
            return f"{duration_ms // size_ms} {name}"
    return f"{duration_ms // 1000} s"
