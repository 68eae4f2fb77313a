"""Bytes in any encoding and with any line ends, as UTF-8 with plain line feeds."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import IO

from producers.historian.words import folded
from topics.errors import UserError

READ_BYTES = 1 << 20
MAX_LINE_BYTES = 16 << 20
# UTF-32's mark starts with UTF-16's, so it is tried first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Some exports write ="12.5" to keep a spreadsheet from changing the cell.
FORMULA_TEXT = re.compile(rb'(?<![^,;\t\n])=(?="[^"\n]*"(?:[,;\t\n]|$))')
WESTERN = "cp1252"
CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "cp850", "cp852", "cp866", "iso8859-2", "koi8-r", "euc-jp", "mac-roman"),
)
# Western text is plain letters with the odd accent or sign. Other scripts make long runs of high bytes.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|(?:^|[,;\t])[\x80-\xff]{2}(?:$|[,;\t])")


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, told by its mark or else by the zero bytes of plain letters."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd, half = start[:2000:2].count(0), start[1:2000:2].count(0), len(start[:2000]) / 2
    if max(even, odd) > half / 2 and min(even, odd) < half / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


class TextDecoder:
    """A file does not name its code page, but only under the right one does it hold the wanted tags."""

    def __init__(self, name: str, encoding: str | None, wanted: Iterable[str]) -> None:
        self.name = name
        self.given = encoding
        self.advice = ""
        self.is_doubtful = False
        self._page: str | None = None
        self._telling = [folded(p) for tag in wanted for p in tag.split("{unit}") if not p.isascii()]

    def blocks(self, stream: IO[bytes]) -> Iterator[bytes]:
        """Whole lines; only the file's last may lack its line feed."""
        data = stream.read(READ_BYTES)
        marked = data.startswith((*MARKS, codecs.BOM_UTF8))
        encoding = wide_encoding(data) if marked else self.given or wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        rest = b""
        while data:
            data = rest + (decoder.decode(data).encode() if decoder else data)
            # A carriage return at the very end may be half of a line end.
            end = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
            rest = data[end:].replace(b"\0", b"")
            if len(rest) > MAX_LINE_BYTES:
                raise UserError(
                    f"{self.name} has a line of more than {MAX_LINE_BYTES >> 20} MiB, so it is not a table. "
                    "Export CSV, xlsx or Parquet."
                )
            if end:
                yield self._tidied(data[:end])
            data = stream.read(READ_BYTES)
        if last := self._tidied(rest):
            yield last

    def _tidied(self, data: bytes) -> bytes:
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        for filler in (b"\0", b"\x1a"):
            if filler in data:
                data = data.replace(filler, b"")
        if b'="' in data:
            data = FORMULA_TEXT.sub(b"", data)
        if data.isascii():
            return data
        # Files that were joined end to end have a mark at each seam.
        data = data.replace(codecs.BOM_UTF8, b"")
        return data if is_utf8(data) else self._from_code_page(data)

    def _from_code_page(self, data: bytes) -> bytes:
        lines = data.split(b"\n")
        legacy = [index for index, line in enumerate(lines) if not line.isascii() and not is_utf8(line)]
        if self._page is None:
            cells = {cell for i in legacy for cell in re.split(rb"[;,\t]", lines[i]) if not cell.isascii()}
            self._choose_page(sorted(cells)[:5000])
        for index in legacy:
            lines[index] = lines[index].decode(self._page or WESTERN, "replace").encode()
        return b"\n".join(lines)

    def _choose_page(self, cells: list[bytes]) -> None:
        sample = b"\n".join(cells)

        def tags_found(page: str) -> int:
            text = folded(sample.decode(page, "replace"))
            return sum(part in text for part in self._telling)

        if self._telling and tags_found(best := max(CODE_PAGES, key=tags_found)):
            self._page, self.advice, self.is_doubtful = best, "", False
        elif not self.is_doubtful:
            self.is_doubtful = any(NOT_WESTERN.search(cell) for cell in cells)
            example = likely_page(sample) if self.is_doubtful else "cp1250"
            self.advice = (
                f"{self.name} is not UTF-8, and was read as Western European text ({WESTERN}); "
                f"name any other code page, as in --encoding {example}"
            )


def likely_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(CODE_PAGES[2:9])).best()
    return best.encoding if best else "cp1251"
