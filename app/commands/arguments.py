"""Types of command-line values."""

import argparse
import math
from collections.abc import Callable

from topics.errors import UserError


def port_number(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port; give a number from 1 to 65535")
    return int(text)


def port_or_any(text: str) -> int:
    """0 lets the system choose a free port."""
    return 0 if text.isdecimal() and not int(text) else port_number(text)


def seconds_between(shortest: float, longest: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        from topics.plant_tables import parse_duration_ms

        try:
            seconds = parse_duration_ms(text) / 1000
        except ValueError:
            seconds = -1
        if not shortest <= seconds <= longest:
            raise argparse.ArgumentTypeError(
                f"give a duration from {shortest:g}s to {longest:g}s, with its unit"
            )
        return seconds

    return parse


def positive_count(text: str) -> int:
    if not (text.isdecimal() and int(text) >= 1):
        raise argparse.ArgumentTypeError(f"{text!r} is not a count; give a whole number, 1 or more")
    return int(text)


def speed_factor(text: str) -> float:
    try:
        factor = float(text.removesuffix("x"))
    except ValueError:
        factor = math.nan
    if not 0 < factor < math.inf:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a speed; give a number above 0, as in 60 for a minute of data each second"
        )
    return factor


def unit_name(text: str) -> str:
    from topics.samples import BadRecord, read_unit

    try:
        return read_unit(text.encode(errors="surrogateescape"))
    except BadRecord:
        raise argparse.ArgumentTypeError(
            "a unit's name is 1 to 255 bytes of UTF-8, with no control characters"
        ) from None


def check_unit_flag(text: str) -> None:
    try:
        unit_name(text)
    except argparse.ArgumentTypeError as error:
        raise UserError(f"--unit: {error}.") from None
