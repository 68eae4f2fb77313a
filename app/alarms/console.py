"""Events in plain words, one a line."""

from threading import Lock
from typing import TextIO

from app.alarms.events import ConditionEvent, Event
from app.alarms.ledger import Notice
from app.alarms.receiver import Receiver
from topics.records import iso_time


def printable(text: str) -> str:
    """Spells out what a terminal would act on: escapes, line breaks and changes of direction."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def to_the_second(ts: int) -> str:
    return iso_time(ts)[:19] + "Z"


def describe(event: Event) -> str:
    details = [f"model {event.model}"] if event.model else []
    details.append(f"began {to_the_second(event.onset)}")
    if event.size is not None:
        details.append(f"size {event.size:.2g}")
    return f"{event.words} ({', '.join(details)})"


def line_for(notice: Notice) -> str:
    if notice.severity is None:
        heading = "not raised"
    else:
        word = "CLEAR" if notice.clears else "ALARM" if notice.position == 1 or notice.revived else "  and"
        heading = f"{word} {notice.alarm_id} {notice.severity}"
    event = notice.event
    if isinstance(event, ConditionEvent):
        heading += f", {event.kind}"
    if notice.historical:
        heading += ", historical"
    parts = [to_the_second(event.ts), heading, f"{event.unit}: {describe(event)}", notice.link]
    return printable("  ".join(filter(None, parts)))


class Console(Receiver):
    name = "output"

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.lock = Lock()

    def wants(self, notice: Notice) -> bool:
        return True

    def deliver(self, notice: Notice, partition: int, now_ms: int) -> None:
        # A name that the terminal's encoding lacks is spelt out.
        encoding = self.stream.encoding
        with self.lock:
            self.stream.write(line_for(notice).encode(encoding, "backslashreplace").decode(encoding) + "\n")
            self.stream.flush()
