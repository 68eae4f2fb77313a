"""Stated limits, set above real needs. docs/commands.md lists them."""

from topics.samples import MAX_RECORD_BYTES

__all__ = ["MAX_RECORD_BYTES", "MAX_STATE_BYTES", "MAX_UNITS_PER_WORKER", "PART_BYTES"]

# Of a state as it usually is. One that outgrows this is still stored.
MAX_STATE_BYTES = 32 * 1024 * 1024
MAX_UNITS_PER_WORKER = 20_000
# Larger states and commands are split. With its key, a part fits the 1 MB that Kafka takes by default.
PART_BYTES = 900_000
