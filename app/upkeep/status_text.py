"""A status report for a terminal."""

from collections.abc import Iterator

from app.alarms.console import printable, to_the_second
from app.upkeep.edit_costs import count_of
from app.upkeep.standing import Json


def status_text(report: Json) -> str:
    return "\n".join(map(printable, report_lines(report)))


def report_lines(report: Json) -> Iterator[str]:
    workers = report["workers"]
    running = {None: "", 0: "; no worker is running"}.get(workers)
    yield count_of(len(report["units"]), "unit") + (
        f"; {count_of(workers, 'worker')}" if running is None else running
    )
    for unit in report["units"]:
        yield from ("", unit["unit"])
        for model in unit["models"]:
            yield from model_lines(model)
        if not unit["models"]:
            yield "  no row has been made"
        yield from letter_lines(unit["dead_letters"])
    if report["dead_letters"]:
        yield from ("", "Of no known unit", *letter_lines(report["dead_letters"]))


def model_lines(model: Json) -> Iterator[str]:
    yield f"  model {model['model']}: {model['status']}" + (f": {model['why']}" if model["why"] else "")
    if row := model["last_row"]:
        yield f"    last row     {to_the_second(row['ts'])}" + (f", {row['status']}" if row["status"] else "")
    for name in ("calibration", "baseline") if model["status"] != "damaged" else ():
        if part := model[name]:
            yield f"    {name:13}{part['rows']:,} of {part['wanted']:,} rows" + ", done" * part["done"]
    for each in model["conditions"]:
        yield f"    condition    {each['kind']} since {to_the_second(each['onset_ts'])}: {each['summary']}"
    if model["silent_channels"]:
        yield f"    silent       {', '.join(model['silent_channels'])}"


def letter_lines(groups: list[Json]) -> Iterator[str]:
    for each in groups:
        channels = f" on {', '.join(each['channels'])}" if each["channels"] else ""
        last = to_the_second(each["last_ts"])
        yield f"  {count_of(each['count'], 'dead letter')}, {each['reason']}{channels}, the last at {last}"
        yield f"    {each['fix']}"
