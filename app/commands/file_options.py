"""The flags of every command that reads historian files."""

from __future__ import annotations

import argparse
import difflib
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo, available_timezones

from app.commands.arguments import check_unit_flag
from topics.errors import UserError

if TYPE_CHECKING:
    from producers.historian import ReadOptions

QUALITY_SCHEMES = ("opc-da", "opc-ua", "wincc", "ip21", "wonderware", "pi", "boolean", "none")
DATE_ORDER_FLAGS = {"dmy": "--day-first", "mdy": "--month-first", "ymd": "--year-first"}
DECIMAL_MARKS = {"point": ".", "comma": ","}
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def scheme_name(text: str) -> str:
    """Take "OPC DA", "opcua" and "IP.21" too."""
    letters = re.sub(r"[\W_]", "", text.lower())
    names = {scheme.replace("-", ""): scheme for scheme in QUALITY_SCHEMES} | {"bool": "boolean"}
    return names.get(letters, text)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files")
    add = group.add_argument
    add("--unit", metavar="U", help="the unit, where the files name none (default: unit-1)")
    add("--start", metavar="TIME", help="read from this time on, as in 2024-03-01 or 2024-03-01T06:00")
    add("--end", metavar="TIME", help="read up to this time, and not including it")
    add(
        "--timezone",
        metavar="ZONE",
        help="of times with no offset, as in Europe/Berlin or +01:00 (default: UTC)",
    )
    orders = group.add_mutually_exclusive_group()
    for (order, flag), meaning in zip(
        DATE_ORDER_FLAGS.items(), ("4 November 2021", "April 11, 2021", "2004 November 21"), strict=True
    ):
        orders.add_argument(
            flag, dest="date_order", action="store_const", const=order, help=f"04/11/21 is {meaning}"
        )
    add(
        "--skip-unclear-times",
        action="store_true",
        help="leave out local times that a clock change makes unclear",
    )
    add(
        "--quality",
        metavar="SCHEME",
        type=scheme_name,
        choices=QUALITY_SCHEMES,
        help="what a quality column's codes mean: " + ", ".join(QUALITY_SCHEMES),
    )
    add(
        "--decimal",
        choices=DECIMAL_MARKS,
        help="the decimal mark, where 1.234 or 1,234 could be read two ways",
    )
    add("--encoding", metavar="NAME", help="the code page of text that is not Unicode, as in cp1251")
    add(
        "--sheet", metavar="NAME", action="append", help="read only this sheet of a workbook; may be repeated"
    )
    add("--time-column", metavar="NAME", help="the column with the time, where there are several")
    add("--tag-column", metavar="NAME", help="the column that names each line's tag, if it is not found")
    add("--unit-column", metavar="NAME", help="the column that names the unit, or none (default: unit)")
    keeping = group.add_mutually_exclusive_group().add_argument
    keeping("--keep-first", action="store_true", help="of a tag's values for one time, use the first")
    keeping(
        "--keep-last", action="store_true", help="use the last, as for a log of the old state and the new"
    )


def read_zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name, re.IGNORECASE):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in sorted(available_timezones())}
    if name.lower() in zones:
        return ZoneInfo(zones[name.lower()])
    zones |= {zone.rpartition("/")[2]: spelled for zone, spelled in zones.items()}
    nearest = difflib.get_close_matches(name.lower(), zones, n=1)
    advice = f"did you mean {zones[nearest[0]]}?" if nearest else "give one such as Europe/Berlin, or +01:00"
    raise UserError(f"--timezone: {name!r} is not a time zone; {advice}")


def read_moment(text: str | None, flag: str, zone: tzinfo | None) -> int | None:
    if text is None:
        return None
    if re.fullmatch(r"[0-9]{12,13}", text):
        return int(text)
    try:
        moment = datetime.fromisoformat(text)
        return (moment.replace(tzinfo=moment.tzinfo or zone or UTC) - EPOCH) // timedelta(milliseconds=1)
    except ValueError:
        raise UserError(
            f"{flag}: {text!r} is not a time. Write 2024-03-01, 2024-03-01T06:00, 2024-03-01T06:00+01:00 or "
            "epoch milliseconds."
        ) from None


def check_encoding(name: str) -> None:
    try:
        b"text".decode(name, "replace")
    except (LookupError, ValueError):
        raise UserError(
            f"--encoding: {name!r} is not an encoding. Give one such as cp1252 or shift_jis."
        ) from None


def read_options(args: argparse.Namespace) -> ReadOptions:
    from producers.historian import ReadOptions

    if args.unit is not None:
        check_unit_flag(args.unit)
    if args.encoding is not None:
        check_encoding(args.encoding)
    zone = None if args.timezone is None else read_zone(args.timezone)
    start, end = read_moment(args.start, "--start", zone), read_moment(args.end, "--end", zone)
    if start is not None and end is not None and start >= end:
        raise UserError("--start must come before --end.")
    return ReadOptions(
        unit=args.unit,
        timezone=zone,
        date_order=args.date_order,
        skip_unclear_times=args.skip_unclear_times,
        keep_first=args.keep_first,
        keep_last=args.keep_last,
        quality=args.quality,
        decimal=DECIMAL_MARKS.get(args.decimal),
        encoding=args.encoding,
        sheets=tuple(args.sheet or ()),
        time_column=args.time_column,
        tag_column=args.tag_column,
        unit_column=args.unit_column,
        start_ms=start,
        end_ms=end,
    )


def flag_words(flag: str, value: str) -> list[str]:
    return [f"{flag}={value}"] if value.startswith("-") else [flag, value]


def reading_flags(args: argparse.Namespace) -> list[str]:
    """The flags that were given to say how the files are written, which every later command needs too."""
    words = [DATE_ORDER_FLAGS[args.date_order]] if args.date_order else []
    for name in ("timezone", "quality", "decimal", "encoding", "time_column", "tag_column", "unit_column"):
        if (value := getattr(args, name)) is not None:
            words += flag_words("--" + name.replace("_", "-"), value)
    words += [word for sheet in args.sheet or () for word in flag_words("--sheet", sheet)]
    switches = ("skip_unclear_times", "keep_first", "keep_last")
    return words + ["--" + name.replace("_", "-") for name in switches if getattr(args, name)]
