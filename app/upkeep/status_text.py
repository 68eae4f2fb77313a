"""A status report for a terminal."""

from collections.abc import Iterator

from app.alarms.console import printable, to_the_second
from app.status.lines import NO_ROW, Words, letter_words, model_lines, status_words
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
            yield f"  model {model['model']}: {status_words(model)}"
            yield from (f"    {label:13}{spelt(words)}" for label, words in model_lines(model))
        if not unit["models"]:
            yield f"  {NO_ROW}"
        yield from letter_lines(unit["dead_letters"])
    if report["dead_letters"]:
        yield from ("", "Of no known unit", *letter_lines(report["dead_letters"]))


def letter_lines(groups: list[Json]) -> Iterator[str]:
    for each in groups:
        yield from (f"  {spelt(letter_words(each))}", f"    {each['fix']}")


def spelt(words: Words) -> str:
    return "".join(each if isinstance(each, str) else to_the_second(each) for each in words)
