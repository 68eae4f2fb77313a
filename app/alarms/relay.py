"""Takes the silences that this service finds itself to one receiver."""

from queue import Empty, SimpleQueue
from threading import Event

import orjson

from app.alarms.commit_metadata import CommitMetadata
from app.alarms.courier import Courier
from app.alarms.roll_call import Record
from app.alarms.subscription import POLL_S


class Relay:
    """`run` has a thread of its own, so that a dead receiver delays no other."""

    def __init__(self, courier: Courier, recalled: list[Record], stop: Event) -> None:
        """`recalled` are the raises that an earlier run delivered."""
        self.courier, self.stop = courier, stop
        self.queue: SimpleQueue[tuple[int, Record]] = SimpleQueue()
        self.given, self.delivered, self.ended = 0, len(recalled), False
        courier.open(0, CommitMetadata(since_ms=0), len(recalled), recalling=bool(recalled))
        self.give(recalled)

    @property
    def is_done(self) -> bool:
        return self.ended or self.delivered == self.given

    def give(self, records: list[Record]) -> None:
        for record in records:
            self.queue.put((self.given, record))
            self.given += 1

    def run(self) -> None:
        try:
            while not self.stop.is_set():
                self.step()
        except OSError:
            self.ended = True
            raise

    def step(self) -> None:
        try:
            offset, record = self.queue.get(block=not self.courier.ready, timeout=POLL_S)
            self.courier.take(0, offset, orjson.dumps(record), record["ts"])
        except Empty:
            pass
        self.courier.work()
        self.delivered = self.courier.lanes[0].delivered_to
