"""A thread that keeps a board up to date from the output topics, for as long as somebody looks."""

import logging
import threading
import time
from contextlib import closing

from confluent_kafka import KafkaException, Message

from app.page.backlog import Backlog, TopicRewoundError
from app.page.board import Board
from app.page.budget import CpuBudget
from app.page.spans import SpanReader, problem_of
from app.page.trace import Trace
from app.plant import Plant
from app.status.recent_letters import LETTERS_A_PARTITION
from topics.errors import RunError, UserError
from topics.keys import partition_of
from topics.records import model_key

log = logging.getLogger("brsl.page")

CPU_SHARE, BURST_SECONDS = 0.08, 1.0
POLL_SECONDS, RETRY_SECONDS = 0.5, 1.0
ROUND_RECORDS, SEARCH_ROUND_RECORDS = 6000, 20_000
# How far back predictions are read for the overview, over all partitions, and for one open unit.
OVERVIEW_DEPTH, SEARCH_DEPTH = 2_000_000, 1_000_000
PUBLISH_SLACK_MS = 5000
LETTERS_POLL_SECONDS, LETTERS_RETRY_SECONDS = 2.0, 30.0


class Follower(threading.Thread):
    def __init__(self, plant: Plant, stop: threading.Event) -> None:
        super().__init__(name="brsl-page-reader", daemon=True)
        self.board = Board(plant)
        self.lock = threading.Lock()
        """Guards the board. The event loop never takes it."""
        self.problem: str | None = None
        self._plant = plant
        self._stopping = stop
        self._letters: list[Backlog] = []
        self._letters_due = 0.0
        self._budget = CpuBudget(CPU_SHARE, BURST_SECONDS, stop)

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                with closing(SpanReader(self._plant.kafka, self._stopping.is_set)) as kafka:
                    self._follow(kafka)
            except TopicRewoundError:
                self.board, self._letters = Board(self._plant), []
            except (KafkaException, RunError, UserError) as error:
                self.problem = problem_of(error)
            except Exception as error:
                # The page must say that it is out of date, and must never take the worker down.
                log.exception("the plant page stopped reading")
                self.problem = problem_of(error)
                return
            self._stopping.wait(RETRY_SECONDS)

    def _follow(self, kafka: SpanReader) -> None:
        board = self.board
        for topic in board.topics:
            partitions = kafka.partitions(topic)
            depth = OVERVIEW_DEPTH // max(len(partitions), 1) if topic == board.predictions else None
            with self.lock:
                for partition in partitions:
                    board.backlogs.setdefault((topic, partition), Backlog(topic, partition, depth))
        backlogs, next_poll, asked_ms = list(board.backlogs.values()), 0.0, 0
        while not self._stopping.is_set():
            self._budget.pay()
            if time.monotonic() >= next_poll:
                next_poll, asked_ms = time.monotonic() + POLL_SECONDS, time.time_ns() // 1_000_000
                for backlog, bounds in zip(backlogs, kafka.bounds(backlogs), strict=True):
                    backlog.grow(*bounds)
            searching = self._search(kafka)
            # Somebody waits for an open unit's past, so the overview's past gives way to it.
            unread = [
                each
                for each in backlogs
                if (each.has_news if searching and each.topic != board.conditions else each.unread)
            ]
            if unread:
                for messages in kafka.read(unread, ROUND_RECORDS):
                    self._add(messages)
            if time.monotonic() >= self._letters_due:
                self._read_letters(kafka)
            board.checked_ms, self.problem = asked_ms, None
            board.loading = any(backlog.unread for backlog in backlogs)
            if not unread and not searching:
                self._stopping.wait(min(max(next_poll - time.monotonic(), 0), 0.1))

    def _read_letters(self, kafka: SpanReader) -> None:
        """A worker's login may be allowed only to write them, and the rest of the page does without."""
        board, topic = self.board, self._plant.topics.dead_letters
        try:
            if not self._letters:
                self._letters = [
                    Backlog(topic, each, LETTERS_A_PARTITION) for each in kafka.partitions(topic)
                ]
            for backlog, bounds in zip(self._letters, kafka.bounds(self._letters), strict=True):
                backlog.grow(*bounds)
            unread = [each for each in self._letters if each.unread]
            for messages in kafka.read(unread, ROUND_RECORDS) if unread else ():
                with self.lock:
                    for each in messages:
                        place = each.partition() or 0, each.offset() or 0
                        board.add_letter(*place, each.value() or b"", each.timestamp()[1])
            board.letters_problem = None
            pause = 0 if any(each.unread for each in self._letters) else LETTERS_POLL_SECONDS
        except (KafkaException, RunError) as error:
            board.letters_problem, pause = problem_of(error), LETTERS_RETRY_SECONDS
        self._letters_due = time.monotonic() + pause

    def _add(self, messages: list[Message]) -> None:
        """Most old records are passed over by their key, unparsed."""
        board = self.board
        with self.lock:
            watched = {key for trace in board.traces.values() for key in keys_of(trace)}
            for message in messages:
                topic, key, offset = message.topic() or "", message.key() or b"", message.offset() or 0
                if key in watched or not board.is_stale(topic, key, offset):
                    self._add_one(message)

    def _add_one(self, message: Message) -> None:
        if value := message.value():
            place = (message.topic() or "", message.partition() or 0, message.offset() or 0)
            self.board.add(*place, value, message.timestamp()[1])
        elif message.topic() == self.board.models:
            self.board.remove(message.key() or b"", message.timestamp()[1])

    def _search(self, kafka: SpanReader) -> bool:
        """Read on into the past of one unit that is open. False if none needs it."""
        board = self.board
        with self.lock:
            board.close_unwatched()
            trace = next((trace for trace in reversed(board.traces.values()) if trace.loading), None)
        if trace is None:
            return False
        if trace.backlogs is None:
            trace.backlogs = self._plan_search(kafka, trace)
        if trace.backlogs:
            keys = keys_of(trace)
            for messages in kafka.read(trace.backlogs, SEARCH_ROUND_RECORDS):
                with self.lock:
                    for message in messages:
                        if message.key() in keys:
                            self._add_one(message)
        with self.lock:
            trace.backlogs = [
                each for each in trace.backlogs if each.unread and not board.is_full(trace, each.topic)
            ]
        return True

    def _plan_search(self, kafka: SpanReader, trace: Trace) -> list[Backlog]:
        """Search back from the unit's newest known record in each topic. Newer ones come as they do."""
        board, pulse, searches = self.board, trace.pulse, []
        places = {topic: place for topic, place in pulse.newest.items() if topic != board.conditions}
        if board.predictions not in places:
            # The unit fell silent too long ago for the overview to have met its rows.
            partitions = sum(topic == board.predictions for topic, _ in board.backlogs)
            backlog = board.backlogs[board.predictions, partition_of(pulse.unit.encode(), partitions)]
            [offset] = kafka.offsets_at([backlog], pulse.published_ms + PUBLISH_SLACK_MS)
            places[board.predictions] = (backlog.partition, (offset if offset >= 0 else backlog.end) - 1)
        for topic, (partition, offset) in places.items():
            search = Backlog(topic, partition, SEARCH_DEPTH)
            search.grow(board.backlogs[topic, partition].start, offset + 1)
            searches.append(search)
        return [search for search in searches if search.unread]


def keys_of(trace: Trace) -> set[bytes]:
    return {trace.pulse.unit.encode(), model_key(trace.pulse.shape.name, trace.pulse.unit)}
