"""The ways of writing a time.

With every digit replaced by 0, a column's cells fall into a few shapes. Each shape is matched once, here,
and the digits of all its cells are then picked out by position.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

ZEROED = str.maketrans("123456789", "0" * 9)
LONGEST_TIME = 90
# The first letters of each month in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTH_STARTS = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mag mei|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott out|nov|dec dez dic"
)
MONTHS = {start: month for month, line in enumerate(MONTH_STARTS.split("|"), 1) for start in line.split()}
# Only those that mean one thing everywhere. CST, IST and BST do not.
ZONE_MINUTES = {
    **dict.fromkeys(("z", "utc", "gmt", "ut", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "west"), 60),
    **dict.fromkeys(("cest", "mesz", "eet", "sast"), 120),
    "eest": 180,
    "msk": 180,
    "sgt": 480,
    "hkt": 480,
    "awst": 480,
    "jst": 540,
    "kst": 540,
    "aest": 600,
    "aedt": 660,
    "nzst": 720,
    "nzdt": 780,
    "est": -300,
    "edt": -240,
    "cdt": -300,
    "mst": -420,
    "mdt": -360,
    "pst": -480,
    "pdt": -420,
}
AFTERNOON = ("p", "下午", "午後", "오후")

WORD = r"[^\W\d_]"
WEEKDAY = rf"(?:l?dtl?#|{WORD}{{2,}}\.?,?\s+)??"
NAME = rf"(?P<name>{WORD}{{3,10}})\.?"
DATES = (
    rf"(?P<year>0000)[-/.年년]\s?(?:(?P<month>00?)|{NAME})[-/.月월]\s?(?P<day>00?)[日일.]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[t _-]00)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*(?:de )?{NAME}[-/, ]*(?:de )?(?P<year>0000|00)",
    rf"{NAME}[-/ ]+(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)(?P=mark) ?(?P<third>0000|00)\.?",
    rf"(?P<year>0000)[ _]+(?:(?P<month>00?)|{NAME})[ _]+(?P<day>00?)",
    # Three short numbers are a date only with a time of day after them.
    r"(?P<first>00?)(?P<mark>[ _]) *(?P<second>00?)(?P=mark) *(?P<third>0000|00(?=[ _]+00?[: ]0))",
)
CLOCK = (
    r"(?:(?P<half_before>上午|下午|午前|午後|오전|오후)\s*)?(?P<hour>00?)"
    r"(?:(?P<colon>[:.h _]|-(?=00-00)|(?=00))(?P<minute>00?)"
    r"(?:(?P=colon)(?P<seconds>00?)(?:[.,:](?P<fraction>0+))?)?)?"
    r"(?:\s*(?P<half>[ap])\.?\s?m\.?|\s*uhr)?"
)
ZONE = (
    r"\s*(?P<zone>z|[a-z]{2,5})?\s*(?:(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?"
    r"(?:\s*[\[(][^\])]*[\])]|(?<=0) [a-z]{3,5})?"
)
BETWEEN = r"(?:t|\s+at\s+|[\s,_@:-]+)"
PATTERNS = (
    *(rf"{WEEKDAY}{date}(?:{BETWEEN}{CLOCK}{ZONE})?" for date in DATES),
    rf"{WEEKDAY}{NAME} +(?P<day>00?) {CLOCK}{ZONE} (?P<year>0000)",
    *(rf"(?=00?:){CLOCK}[\s,]+{date}" for date in DATES),
    rf"(?=\D*00?:00|00?\.00\.00$){CLOCK}{ZONE}",
)
DIGIT_FIELDS = (
    *("year", "month", "day", "first", "second", "third"),
    *("hour", "minute", "seconds", "fraction", "zone_hour", "zone_minute"),
)

# Each range spans about 1973 to 2100 in its unit, and no two overlap but where the earlier wins.
NUMBER_RANGES = {
    "days": (26_000, 73_000),
    "digits-8": (1973_00_00, 2100_00_00),
    "digits-12": (1973_00_00_00_00, 2100_00_00_00_00),
    "digits-14": (1973_00_00_00_00_00, 2100_00_00_00_00_00),
    "seconds": (1e8, 4.1e9),
    "microdays": (26e9, 73e9),
    "milliseconds": (1e11, 4.1e12),
    "microseconds": (1e14, 4.1e15),
    "filetime": (1.17e17, 1.58e17),
    "ticks": (6.3e17, 6.5e17),
    "nanoseconds": (1.6e17, 4.1e18),
}


@dataclass(frozen=True)
class Spelling:
    spans: dict[str, tuple[int, int]]  # where the digits of each field lie, in bytes
    month: int | None  # where it is written as a name
    mark: str  # between the fields of a date whose order is open
    afternoon: bool | None
    zone: str
    sign: int


def month_of(name: str) -> int | None:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return MONTHS.get(letters[:4]) or MONTHS.get(letters[:3])


@lru_cache(4096)
def spelling_of(shape: str) -> Spelling | None:
    if "00" not in shape or len(shape) > LONGEST_TIME or re.fullmatch(r"[+-]?0*[.,]?0*", shape):
        return None
    for pattern in PATTERNS:
        if not (found := re.fullmatch(pattern, shape, re.IGNORECASE)):
            continue
        parts = {name: text.lower() for name, text in found.groupdict().items() if text}
        if "name" in parts and not month_of(parts["name"]):
            continue
        half = parts.get("half") or parts.get("half_before")
        starts = {name: len(shape[: found.start(name)].encode()) for name in DIGIT_FIELDS if name in parts}
        return Spelling(
            {name: (start, start + len(parts[name])) for name, start in starts.items()},
            month_of(parts.get("name", "")),
            parts.get("mark", ""),
            half in AFTERNOON if half else None,
            parts.get("zone", ""),
            {"+": 1, "-": -1}.get(parts.get("sign", ""), 0),
        )
    return None


def spelling_of_cell(cell: str) -> Spelling | None:
    return spelling_of(cell.translate(ZEROED))


def kind_of_time(cell: str) -> str | None:
    """ "stamp", "date" or "clock" for text, or else the unit in which a number would be a time."""
    if spelling := spelling_of_cell(cell):
        has_date = "day" in spelling.spans or "first" in spelling.spans
        return "clock" if not has_date else "stamp" if "hour" in spelling.spans else "date"
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    return next((unit for unit, (low, high) in NUMBER_RANGES.items() if low <= number < high), None)
