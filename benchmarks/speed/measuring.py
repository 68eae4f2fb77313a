"""Timing and printing."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

BRSL = [sys.executable, "-m", "app"]
BASELINE_ROWS = 700


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """Seconds. The quickest run is the one that the rest of the machine disturbed least."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def brsl(*words: object, env: dict[str, str] | None = None) -> Cost:
    # A child starts with its parent's peak memory, so a small launcher stands between.
    launcher = (
        "import resource, subprocess, sys, time; started = time.perf_counter();"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launcher, *BRSL, *map(str, words)]
    seconds, peak = subprocess.check_output(command, env=os.environ | (env or {})).split()
    return Cost(float(seconds), float(peak) / (2**20 if sys.platform == "darwin" else 2**10))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
