"""`brsl backtest`: the worker's pipeline on files."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from app.commands.feeding import check_units, progress_bar
from app.commands.file_options import add_file_arguments, open_files
from topics.errors import UserError

if TYPE_CHECKING:
    from app.backtest.driver import Backtest
    from producers.historian import History
    from topics.samples import SampleBlock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", metavar="PLANT", help="the plant file")
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help="historian exports")
    parser.add_argument(
        "--out", metavar="DIR", required=True, type=Path, help="where the records and the report go"
    )
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from app.backtest.driver import Backtest, RecordFiles
    from app.backtest.report import Report
    from app.pipeline.encoding import Outbox
    from app.plant import load_plant

    plant = load_plant(args.plant)
    backtest, report = Backtest(plant), Report(plant)
    with open_files(args, plant) as history:
        check_units(plant, list(history.units))
        try:
            args.out.mkdir(parents=True, exist_ok=True)
            files = RecordFiles(args.out)
        except OSError as error:
            raise UserError(
                f"cannot write to {args.out}: {error.strerror}. Give --out another folder."
            ) from None
        with files:
            for batch in backtest.run(with_progress(history)):
                outbox = Outbox()
                outbox.add(batch, backtest.stats)
                files.write(outbox)
                report.add(batch)
            for reject in history.rejects():
                files.write(Outbox(dead_letters=[reject.as_dead_letter()]))
                backtest.stats.dead_letters[reject.reason] += 1
        notes = [*history.counts.lines(), *summary(backtest)]
    backtest.save_models(args.out)
    report.write(args.out / "report.html", notes)
    print(*notes, f"report: {args.out / 'report.html'}", sep="\n")
    return 0


def with_progress(history: "History") -> Iterator[list["SampleBlock"]]:
    with progress_bar() as progress:
        task = progress.add_task("backtest", total=history.total_samples)
        for blocks in history.slices():
            yield blocks
            progress.advance(task, sum(len(block.ts) for block in blocks))


def summary(backtest: "Backtest") -> Iterator[str]:
    from app.rows.split_scans import split_scans_warning
    from brsl_engine.results import CHANGE

    stats = backtest.stats
    for model in dict.fromkeys(pipeline.blueprint.name for pipeline in backtest.pipelines):
        rows = ", ".join(
            f"{count:,} {status}" for (name, status), count in sorted(stats.rows.items()) if name == model
        )
        yield f"model {model}: rows: {rows or 'none'}; support changes: {stats.changes[model, CHANGE]:,}"
        unready = sum(p.blueprint.name == model and not p.model.calibrated for p in backtest.pipelines)
        if unready:
            yield (
                f"model {model}: {unready:,} of its units never finished calibrating; give more rows, lower "
                "`calibration`, or set `hold` on inputs that are not sampled every period"
            )
        for pipeline in backtest.pipelines:
            tolerance_ms = pipeline.aligner.better_tolerance_ms
            if pipeline.blueprint.name == model and tolerance_ms is not None:
                yield "warning: " + split_scans_warning(model, pipeline.unit, tolerance_ms)
                break
    if backtest.ignored_units:
        yield "units with no model: " + ", ".join(map(repr, sorted(backtest.ignored_units)[:20]))
    for title, counts in (("samples dropped", stats.dropped), ("dead letters", stats.dead_letters)):
        if counts:
            yield f"{title}: " + ", ".join(f"{count:,} {reason}" for reason, count in sorted(counts.items()))
