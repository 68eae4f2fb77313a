"""A status in words, for the terminal and the page."""

from collections.abc import Iterator
from typing import NamedTuple

from app.status.model_status import DAMAGED
from app.status.unit_progress import Json

Words = tuple[str | int, ...]
"""Pieces of a sentence. A number is a time, which the reader spells in its own zone."""

CONDITION = "condition"
NO_ROW = "no row has been made"


class Line(NamedTuple):
    label: str
    words: Words


def status_words(model: Json) -> str:
    return f"{model['status']}: {model['why']}" if model["why"] else str(model["status"])


def progress_words(part: Json) -> str:
    return f"{part['rows']:,} of {part['wanted']:,} rows{', done' * part['done']}"


def model_lines(model: Json) -> Iterator[Line]:
    if row := model["last_row"]:
        yield Line("last row", (row["ts"], f", {row['status']}" if row["status"] else ""))
    for name in ("calibration", "baseline") if model["status"] != DAMAGED else ():
        if model[name]:
            yield Line(name, (progress_words(model[name]),))
    for each in model["conditions"]:
        yield Line(CONDITION, (f"{each['kind']} since ", each["onset_ts"], f": {each['summary']}"))
    if model["silent_channels"]:
        yield Line("silent", (", ".join(model["silent_channels"]),))


def letter_words(group: Json) -> Words:
    count = f"{group['count']:,} dead letter{'s' * (group['count'] != 1)}"
    channels = f" on {', '.join(group['channels'])}" if group["channels"] else ""
    return f"{count}, {group['reason']}{channels}, the last at ", group["last_ts"]
