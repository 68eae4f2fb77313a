"""The account of a reading: what was read, used and skipped, and why."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from topics.records import Outgoing, dead_letter
from topics.samples import BadRecord

MAX_NOTES = 40
REASONS = {
    "header": "header or title",
    "blank": "blank",
    "comment": "comment",
    "other-tag": "of tags that no model reads",
    "no-value": "with no value for any channel",
    "not-a-table": "outside any table",
    "ragged": "with the wrong number of cells",
    "truncated": "cut short",
    "bad-time": "with no usable time",
    "future": "in the future",
    "unclear-time": "at an unclear local time",
    "bad-key": "with no usable unit or tag",
    "outside-range": "outside --start and --end",
    "empty": "empty",
    "repeated": "repeated",
    "conflict": "in conflict with another value",
    "old-state": "giving the state before a change",
    "text": "text in place of a number",
    "bad-quality": "of bad quality",
}


@dataclass(frozen=True)
class Reject:
    """A line, or one value of it, that could not be used. `reason` is a short fixed code."""

    file: str
    line: int
    reason: str
    detail: str
    text: str

    def as_dead_letter(self) -> Outgoing:
        source = {"file": self.file, "line": self.line}
        return dead_letter(BadRecord(self.reason, self.detail), source, self.text.encode(errors="replace"))


def quoted(text: str, limit: int = 60) -> str:
    """A file's text made safe to show: short, and with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Iterable[str], limit: int = 8) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - limit:,} more" if len(distinct) > limit else ""
    return ", ".join(map(quoted, distinct[:limit])) + more


def by_reason(tally: Counter[str]) -> str:
    parts = [f"{count:,} {REASONS[reason]}" for reason, count in tally.most_common() if count]
    return f" ({', '.join(parts)})" if parts else ""


@dataclass
class Counts:
    """A line is used or skipped. A sample on a used line is used, passed on as missing, or skipped."""

    files: int = 0
    lines_used: int = 0
    lines_skipped: Counter[str] = field(default_factory=Counter)
    samples_used: int = 0
    samples_missing: Counter[str] = field(default_factory=Counter)
    samples_skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    @property
    def lines_read(self) -> int:
        return self.lines_used + self.lines_skipped.total()

    @property
    def samples_read(self) -> int:
        return self.samples_used + self.samples_missing.total() + self.samples_skipped.total()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def lines(self) -> list[str]:
        hidden = len(self.notes) - MAX_NOTES
        return [
            f"read {self.lines_read:,} lines from {self.files:,} file{'s' * (self.files != 1)}: "
            f"{self.lines_used:,} used, {self.lines_skipped.total():,} skipped"
            f"{by_reason(self.lines_skipped)}",
            f"read {self.samples_read:,} samples: {self.samples_used:,} used, "
            f"{self.samples_missing.total():,} missing{by_reason(self.samples_missing)}, "
            f"{self.samples_skipped.total():,} skipped{by_reason(self.samples_skipped)}",
            *self.notes[:MAX_NOTES],
            *([f"and {hidden:,} more notes"] if hidden > 0 else []),
        ]

    def as_dict(self) -> dict[str, Any]:
        return {
            "files": self.files,
            "lines": {"read": self.lines_read, "used": self.lines_used, "skipped": dict(+self.lines_skipped)},
            "samples": {
                "read": self.samples_read,
                "used": self.samples_used,
                "missing": dict(+self.samples_missing),
                "skipped": dict(+self.samples_skipped),
            },
            "notes": self.notes,
        }
