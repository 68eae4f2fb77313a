"""`brsl backtest`: the worker's pipeline on files."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from app.commands.arguments import positive_count
from app.commands.feeding import add_model_argument, check_units, models_of, open_files, with_models
from app.commands.file_options import add_file_arguments
from app.commands.progress import Progress
from topics.errors import UserError

if TYPE_CHECKING:
    from app.backtest.crew import Crew
    from app.backtest.report import Report
    from app.backtest.share import Ending
    from app.pipeline.stats import Stats
    from app.plant import Plant
    from producers.historian import History

MANY_UNITS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help="historian exports")
    parser.add_argument(
        "--out", metavar="DIR", required=True, type=Path, help="where the records and the report go"
    )
    add_model_argument(parser)
    parser.add_argument(
        "--predictions",
        choices=("csv", "parquet"),
        action="append",
        help="also write the predictions as a table of this kind; may be repeated",
    )
    parser.add_argument(
        "--jobs",
        metavar="N",
        type=positive_count,
        help="share the units among at most this many processes (default: one for each core)",
    )
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with Progress("backtest") as progress:
        from app.backtest.crew import Crew
        from app.backtest.report import Report
        from app.backtest.workload import processes_for, work_of
        from app.plant import load_plant

        plant = with_models(load_plant(args.plant), args.model)
        report = Report(plant)
        with open_files(args, plant, progress) as history:
            check_units(plant, history.units)
            warn_of_many_units(history)
            work = work_of(plant, history.units, history.numbers())
            with Crew(plant, work, processes_for(work, args.jobs)) as crew:
                tables, stats = write_records(args, history, crew, report, progress)
                endings = save_models(args.out, crew, progress)
            notes = [*history.counts.lines(), *summary(plant, history.units, endings, stats)]
        progress.begin("writing the report")
        verdict = report.write(args.out / "report.html", notes)
    print(*notes, *(f"predictions: {path}" for path in tables), sep="\n")
    print(f"verdict: {verdict['headline']}", f"report: {args.out / 'report.html'}", sep="\n")
    return 0


def warn_of_many_units(history: "History") -> None:
    if len(history.units) > MANY_UNITS:
        print(
            f"warning: the files name {len(history.units):,} units, such as {history.units[0]!r}, and "
            f"each one's model stays in memory. A backtest is meant for up to {MANY_UNITS:,}: give the files "
            "in parts or, if these are not units of the plant, correct --unit-column",
            file=sys.stderr,
        )


def write_records(
    args: argparse.Namespace, history: "History", crew: "Crew", report: "Report", progress: Progress
) -> tuple[list[Path], "Stats"]:
    """Returns the tables that were asked for, and the counts of what was written."""
    from app.backtest.driver import RecordFiles, lines_of
    from app.backtest.table import PredictionTable
    from app.pipeline.encoding import Outbox

    with ExitStack() as stack:
        try:
            args.out.mkdir(parents=True, exist_ok=True)
            files = stack.enter_context(RecordFiles(args.out))
            kinds = dict.fromkeys(args.predictions or ())
            tables = [stack.enter_context(PredictionTable(args.out, kind)) for kind in kinds]
        except OSError as error:
            raise UserError(
                f"cannot write to {args.out}: {error.strerror}. Give --out another folder."
            ) from None
        progress.begin("learning", history.total_samples, "samples")
        for batch, lines in crew.run(history.slices(), progress.reach):
            files.write(lines)
            report.add(batch)
            for table in tables:
                table.add(batch)
        stats = crew.stats()
        progress.begin("writing the dead letters")
        for reject in history.rejects():
            files.write(lines_of(Outbox(dead_letters=[reject.as_dead_letter()])))
            stats.dead_letters[reject.reason] += 1
    return [table.path for table in tables], stats


def save_models(directory: Path, crew: "Crew", progress: Progress) -> list["Ending"]:
    """Returns the endings with their states emptied, as a fleet's would fill memory."""
    from app.backtest.fitted import write_fitted

    endings: list[Ending] = []

    def states() -> Iterator[tuple[str, str, bytes]]:
        for ending in crew.endings():
            endings.append(ending._replace(stored=ending.stored and b""))
            progress.reach(len(endings))
            if ending.stored:
                yield ending.model, ending.unit, ending.stored

    progress.begin("saving the models", counted="models")
    write_fitted(directory, states())
    return endings


def conditions_line(model: str, counts: Counter[tuple[str, str, str]]) -> str:
    from brsl_engine.monitoring.detector import CLEARED, CONDITION_KINDS, RAISED

    raised = {kind: count for kind in CONDITION_KINDS if (count := counts[model, kind, RAISED])}
    if not raised:
        return f"model {model}: conditions raised: none"
    standing = sum(count - counts[model, kind, CLEARED] for kind, count in raised.items())
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in raised.items())
    return f"model {model}: conditions raised: {kinds}; standing at the end: {standing:,}"


def summary(plant: "Plant", units: list[str], endings: list["Ending"], stats: "Stats") -> Iterator[str]:
    from app.rows.split_scans import split_scans_warning
    from brsl_engine.results import CHANGE

    for model in dict.fromkeys(ending.model for ending in endings):
        own = [ending for ending in endings if ending.model == model]
        rows = ", ".join(
            f"{count:,} {status}" for (name, status), count in sorted(stats.rows.items()) if name == model
        )
        yield f"model {model}: rows: {rows or 'none'}; support changes: {stats.changes[model, CHANGE]:,}"
        if plant.models[model].baseline is not None:
            yield conditions_line(model, stats.conditions)
        if unready := sum(ending.stored is None for ending in own):
            yield (
                f"model {model}: {unready:,} of its units never finished calibrating; give more rows, lower "
                "`calibration`, or set `hold` on inputs that are not sampled every period"
            )
        for ending in own:
            if ending.better_tolerance_ms is not None:
                yield "warning: " + split_scans_warning(model, ending.unit, ending.better_tolerance_ms)
                break
    if ignored := [unit for unit in units if not models_of(plant, [unit])]:
        yield "units with no model: " + ", ".join(map(repr, ignored[:20]))
    for title, counts in (("samples dropped", stats.dropped), ("dead letters", stats.dead_letters)):
        if counts:
            yield f"{title}: " + ", ".join(f"{count:,} {reason}" for reason, count in sorted(counts.items()))
