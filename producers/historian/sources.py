"""Tell a file's kind by its first bytes, and open the sheets in it."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from producers.historian.decoding import TextDecoder, wide_encoding
from producers.historian.delimited import TextSheet
from producers.historian.read_options import ReadOptions
from producers.historian.sheet import Sheet
from topics.errors import UserError

UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(path, compression="zstd"),
}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)
EXTENSIONS = re.compile(r"(\.(csv|tsv|txt|dat|log|xls[xmb]?|ods|parquet|gz|bz2|xz|zst|zip))+$", re.IGNORECASE)


def rereadable(name: str, cleanup: ExitStack) -> Path:
    """The file's path or, for a pipe, that of a copy."""
    path = Path(name)
    if path.is_dir():
        raise UserError(f"{name} is a folder. Name the files in it, as in {path / '*.csv'}.")
    try:
        with path.open("rb") as file:
            if path.is_file():
                return path
            copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="brsl-")), "pipe")
            with copy.open("wb") as target:
                shutil.copyfileobj(file, target)
            return copy
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}. Check the path.") from None


def title_of(name: str) -> str:
    return EXTENSIONS.sub("", PurePath(name).name)


def sheets_of(path: Path, name: str, options: ReadOptions, wanted: Sequence[str]) -> Iterator[Sheet]:
    def text(name: str, opener: Callable[[], Any]) -> Iterator[Sheet]:
        sheet = TextSheet(name, title_of(name), opener, TextDecoder(name, options.encoding, wanted))
        with closing(sheet):
            yield sheet

    with path.open("rb") as file:
        start = file.read(4096)
    unpack = next((unpack for mark, unpack in UNPACKERS.items() if start.startswith(mark)), None)
    if start.startswith(b"PAR1"):
        from producers.historian.parquet import ParquetSheet

        yield ParquetSheet(path, name, title_of(name))
    elif start.startswith(OLD_WORKBOOK) or (start.startswith(b"PK\3\4") and is_workbook(path)):
        from producers.historian.workbook import workbook_sheets

        yield from workbook_sheets(path, name, title_of(name), options.sheets)
    elif start.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.flag_bits & 1:
                    raise UserError(f"{name} needs a password. Unpack it first.")
                if not member.is_dir() and not member.filename.startswith("__MACOSX/"):
                    with archive.open(member) as file_in_archive:
                        check_is_text(f"{name}/{member.filename}", file_in_archive.read(4096))
                    yield from text(f"{name}/{member.filename}", partial(archive.open, member))
    elif unpack:
        yield from text(name, partial(unpack, path))
    else:
        check_is_text(name, start)
        yield from text(name, partial(path.open, "rb"))


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return not WORKBOOK_PARTS.isdisjoint(archive.namelist())


def check_is_text(name: str, start: bytes) -> None:
    is_binary = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > 8 and not wide_encoding(start)
    is_markup = re.match(rb'\W{0,3}\s*(\[?\s*\{\s*"|<(\?xml|html|!doctype|table))', start, re.IGNORECASE)
    if is_binary or is_markup or start.startswith(b"%PDF"):
        raise UserError(f"{name} is not a table that can be read. Export CSV, xlsx or Parquet.")
