"""python -m benchmarks.speed [SECTION ...]: run alone on an idle machine."""

import argparse
import importlib
import os
import platform
import tempfile
from pathlib import Path

from app.cli import BLAS_THREAD_VARIABLES

SECTIONS = ("engine", "backtest", "startup", "drain", "feeds", "live", "memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument(
        "--runs", type=Path, help="the folder of `make conditions`, to time its 22-output plant"
    )
    options = parser.parse_args()
    chosen = options.sections or (() if options.runs else SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
    os.environ.pop("BRSL_BROKERS", None)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    if options.runs:
        importlib.import_module("benchmarks.speed.outputs").run(options.runs)
    for section in chosen:
        with tempfile.TemporaryDirectory(prefix="brsl-speed-") as directory:
            importlib.import_module(f"benchmarks.speed.{section}").run(Path(directory))


main()
