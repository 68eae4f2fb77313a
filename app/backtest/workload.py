"""How much work a backtest's units are, and how many processes that is worth."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from app.plant import Plant

# Work is counted in rows of one output of a settled model. Setting a model up and calibrating it cost more.
SETTING_UP = 500
EARLY_ROWS, EARLY_ROW_COST = 550, 10
# A process takes about as long to start as this much work.
WORK_A_PROCESS = 200_000
CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def work_of(plant: Plant, units: Iterable[str], values: Mapping[tuple[str, str], int]) -> dict[str, int]:
    """`values` counts each unit's values of each channel. A unit with no model is no work."""
    work = dict.fromkeys(units, 0)
    for unit in work:
        for model in plant.models.values():
            if model.covers(unit):
                rows = max(values.get((unit, channel), 0) for channel in model.channels)
                work[unit] += SETTING_UP + len(model.outputs) * (
                    rows + EARLY_ROW_COST * min(rows, EARLY_ROWS)
                )
    return work


def processes_for(work: Mapping[str, int], jobs: int | None) -> int:
    """No unit is divided, so the largest one sets how soon any number of processes can finish."""
    total, largest = sum(work.values()), max(work.values(), default=0)
    useful = min(total // WORK_A_PROCESS, round(total / max(largest, 1)))
    return max(1, min(useful, usable_cores(), jobs or useful))


def usable_cores() -> int:
    """A container sees all of its host's cores, whatever its quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = map(int, CPU_QUOTA.read_text().split())
    except (OSError, ValueError):  # no limit reads "max"
        return cores
    return min(cores, math.ceil(quota / period))
