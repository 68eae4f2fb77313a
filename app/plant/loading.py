"""Read a plant file, and say in plain words what is wrong with it."""

import codecs
import sys
import tomllib
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from app.plant.checks import check_plant
from app.plant.tables import Plant
from topics.errors import UserError
from topics.plant_tables import suggestion

MAX_PLANT_FILE_BYTES = 16 * 1024 * 1024
# UTF-32's mark starts with UTF-16's, so it is tried first. PowerShell's `>` writes UTF-16.
MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PLAIN_WORDS = {
    "missing": "is required; add it",
    "model_type": "must be a table, under a [heading] of its own",
    "dict_type": "must be a table, as in { name = ... }",
    "list_type": 'must be a list in square brackets, as in ["a", "b"]',
    "string_type": "must be text in quotes",
    "int_type": "must be a whole number, with no quotes",
    "float_type": "must be a number, with no quotes",
    "too_short": "must not be empty",
}


def load_plant(path: str | Path) -> Plant:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_PLANT_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(
            f"cannot read the plant file {path}: {error.strerror}. Check the path, or run `brsl init`."
        ) from None
    if len(content) > MAX_PLANT_FILE_BYTES:
        raise UserError(f"{path} is too large to be a plant file. Give the plant file first, then the data.")
    return parse_plant(decode(content, str(path)), str(path), Path(path).absolute().parent)


def decode(content: bytes, name: str) -> str:
    encoding = next((e for mark, e in MARKED_ENCODINGS.items() if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{name}, line {line}: the text is not UTF-8. Save the plant file as UTF-8."
        ) from None
    if "\0" in text:
        raise UserError(f"{name}: the text is not UTF-8. Save the plant file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_plant(text: str, name: str = "the plant file", directory: Path = Path()) -> Plant:
    """`directory` is where the file's relative paths start."""
    try:
        plant = Plant.model_validate(tomllib.loads(text), context={"directory": str(directory)})
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{name} is not valid TOML: {error}. {toml_advice(text)}") from None
    except ValidationError as error:
        raise UserError("\n".join(f"{name}: {explain(fault)}" for fault in error.errors())) from None
    check_plant(plant, name)
    for unused in sorted(plant.declared_channels.keys() - plant.channels.keys()):
        advice = suggestion(unused, plant.channels)
        print(f"warning: {name}: no model reads [channels.{unused}]; {advice}", file=sys.stderr)
    return plant


def toml_advice(text: str) -> str:
    if any(quote in text for quote in "\u201c\u201d\u201e\u2018\u2019"):
        return 'Replace typographic quotes with straight ones (").'
    if "\u00a0" in text:
        return "Replace no-break spaces with ordinary ones."
    return 'Lines look like `[models.boiler]` or `period = "1s"`. In "text", write a backslash twice.'


def explain(fault: ErrorDetails) -> str:
    place = "".join(
        f" (entry {p + 1})" if isinstance(p, int) else f".{p}" for p in fault["loc"] if p != "[key]"
    )[1:]
    if place == "models" and fault["type"] in ("missing", "too_short"):
        return "there is no model; add a table such as [models.boiler] with period, inputs and outputs"
    if fault["type"] in PLAIN_WORDS:
        return f"{place} {PLAIN_WORDS[fault['type']]}"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{place}: {message}" if place else message
