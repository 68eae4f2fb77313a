"""The file in which `backtest` leaves its models for `brsl reset --from`."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote, unquote

from topics.errors import UserError

FILE_NAME = "fitted.zip"
# A state is compressed already, so an entry that a zip shrinks more than this is not one.
MOST_SHRINKAGE = 2


def write_fitted(directory: Path, states: Iterable[tuple[str, str, bytes]]) -> None:
    with zipfile.ZipFile(directory / FILE_NAME, "w") as archive:
        for model, unit, stored in states:
            archive.writestr(zipfile.ZipInfo(f"{quote(model, safe='')}/{quote(unit, safe='')}.state"), stored)


def read_fitted(source: Path, model: str, unit: str, *, or_the_only_unit: bool) -> bytes:
    path = source / FILE_NAME if source.is_dir() else source
    try:
        with zipfile.ZipFile(path) as archive:
            folder = f"{quote(model, safe='')}/"
            entries = {
                unquote(entry.filename.removeprefix(folder).removesuffix(".state")): entry
                for entry in archive.infolist()
                if entry.filename.startswith(folder)
                and entry.file_size <= MOST_SHRINKAGE * entry.compress_size
            }
            if unit not in entries and or_the_only_unit and len(entries) == 1:
                (unit,) = entries
            if unit in entries:
                return archive.read(entries[unit])
    except (OSError, zipfile.BadZipFile) as error:
        raise UserError(
            f"cannot read {path}: {error}. Give --from the --out folder of `brsl backtest`."
        ) from None
    if not entries:
        raise UserError(
            f"{path} has no calibrated model {model!r}. Backtest more rows, or choose with --model."
        )
    raise UserError(f"{path} has no unit {unit!r}. Give --from-unit one of {list(entries)[:20]}.")
