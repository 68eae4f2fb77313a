"""`brsl simulate`: write a benchmark's data, plant file and true coefficients, or the tutorial's exports."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from topics.errors import RunError, UserError

if TYPE_CHECKING:
    from producers.simulated.simulation import Floats, Simulation

ROWS_PER_WRITE = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        help="heat-exchanger, for untidy historian exports; or a benchmark with a known equation: tracking, "
        "tracking-switch, powerplant, powerplant-noisy or powerplant-switch",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write the files")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the random seed (default: 0)")
    parser.add_argument("--rows", type=int, metavar="N", help="how many rows (default: the plant's own)")


def run(args: argparse.Namespace) -> int:
    from producers.simulated import HEAT_EXCHANGER

    (write_exports if args.name == HEAT_EXCHANGER else write_benchmark)(args)
    return 0


def write_exports(args: argparse.Namespace) -> None:
    from producers.simulated import check_seed
    from producers.simulated.exchanger_export import ZONE, monthly_exports

    check_seed(args.seed)
    if args.rows is not None:
        raise UserError(f"{args.name} is always three months long; leave out --rows")
    exports = monthly_exports(args.seed)
    write_texts(args.out, exports)
    print(f"Wrote {', '.join(exports)} to {args.out}, with times in {ZONE.key}")


def write_texts(folder: Path, texts: Mapping[str, str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            (folder / name).write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise UserError(
            f"cannot write to {folder}: {error.strerror}. Give --out a folder that you can write to."
        ) from None


def write_benchmark(args: argparse.Namespace) -> None:
    from producers.simulated import simulate

    try:
        simulation = simulate(args.name, args.seed, args.rows)
    except MemoryError:
        raise RunError(f"{args.rows} rows do not fit in memory; ask for fewer with --rows") from None
    write_texts(args.out, {"plant.toml": simulation.plant_toml})
    write_table(args.out / "data.csv", simulation, simulation.channels)
    write_table(args.out / "coefficients.csv", simulation, true_coefficients(simulation))
    print(
        f"Wrote plant.toml, and {len(simulation.ts):,} rows of data.csv and coefficients.csv, to {args.out}"
    )
    for switch in simulation.switches:
        print(
            f"At row {switch.row}, {switch.term} {'enters' if switch.entering else 'leaves'} {switch.output}"
        )


def true_coefficients(simulation: Simulation) -> dict[str, Floats]:
    """A column `OUTPUT:TERM` for each coefficient that is ever non-zero, as the models topic scales it."""
    columns = {}
    for position, output in enumerate(simulation.outputs):
        columns[f"{output}:intercept"] = simulation.intercepts[:, position]
        for index, term in enumerate(simulation.term_names):
            if (index, position) in simulation.tracks:
                columns[f"{output}:{term}"] = simulation.tracks[index, position]
    return columns


def write_table(path: Path, simulation: Simulation, columns: Mapping[str, Floats]) -> None:
    """Numbers keep every digit, so that the file gives the same records as `replay --benchmark`."""
    import numpy as np

    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(["ts", *columns]) + "\n")
        for start in range(0, len(simulation.ts), ROWS_PER_WRITE):
            part = slice(start, start + ROWS_PER_WRITE)
            times = np.datetime_as_string(simulation.ts[part].astype("datetime64[ms]"), "s", "UTC").tolist()
            cells = [map(repr, values[part].tolist()) for values in columns.values()]
            file.writelines(",".join(row) + "\n" for row in zip(times, *cells, strict=True))
