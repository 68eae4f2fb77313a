"""What typed formats have and JSON lacks, in JSON's terms."""

from decimal import Decimal
from typing import Any

import orjson


def scaled(unscaled: bytes, scale: int) -> float:
    """A decimal as Java writes one: its digits as a big-endian integer."""
    return float(f"{int.from_bytes(unscaled, signed=True)}e{-scale}")


def as_json(item: Any) -> Any:
    """Times become ISO 8601 text, and NaN and infinities null. A record that is all bytes stays so."""
    return item if isinstance(item, bytes) else orjson.loads(orjson.dumps(item, default=stand_in))


def stand_in(item: Any) -> Any:
    if isinstance(item, Decimal):
        return float(item)
    try:
        return orjson.loads(item)
    except orjson.JSONDecodeError:
        return {}  # which no reader takes for a value, a time or a name
