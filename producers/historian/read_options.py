"""What the user says about the files, where they cannot say it themselves."""

from dataclasses import dataclass
from datetime import tzinfo

DEFAULT_UNIT = "unit-1"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is one flag. None leaves the matter to the files' own evidence."""

    unit: str | None = None
    timezone: tzinfo | None = None
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    skip_unclear_times: bool = False
    keep_first: bool = False
    keep_last: bool = False
    quality: str | None = None
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    sheets: tuple[str, ...] = ()
    time_column: str | None = None
    tag_column: str | None = None
    unit_column: str | None = None
    start_ms: int | None = None
    end_ms: int | None = None  # exclusive
