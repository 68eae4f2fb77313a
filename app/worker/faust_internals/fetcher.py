"""Take records from aiokafka's fetcher at offsets that the caller names. Runs on the consumer's thread."""

import asyncio
import logging
import time
from collections import defaultdict, deque
from contextlib import suppress
from typing import Any

import aiokafka.consumer.fetcher
from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.consumer.fetcher import FetchError
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy

from app.worker.fetch import Positions, Slice
from topics.errors import RunError, UserError

ROUND_BYTES = 6 * 1024 * 1024
RECORD_OVERHEAD_BYTES = 64
SLOW_ANSWER_S = 2.0
KEPT_LOG_ENDS = 32
LOOKUP_TIMEOUT_MS = 2000

log = logging.getLogger("brsl.kafka")


class Fetcher:
    """Has no position of its own, so a round that is lost on its way to the agent is simply read again."""

    def __init__(self, consumer: AIOKafkaConsumer) -> None:
        self._consumer, self._fetcher = consumer, consumer._fetcher
        self._log_ends: dict[TopicPartition, deque[tuple[float, int]]] = defaultdict(deque)
        self._troubled: set[TopicPartition] = set()
        self._back: set[TopicPartition] = set()
        self._send_fetch = self._fetcher._proc_fetch_request
        self._fetcher._proc_fetch_request = self._timed_fetch
        self.heard_at = time.monotonic()
        aiokafka.consumer.fetcher.MemoryRecords = batches_of

    async def _timed_fetch(self, assignment: Any, node_id: int, request: Any) -> Any:
        """Date each log end by when it was asked for: an answer may have waited out a freeze."""
        asked = [TopicPartition(topic, each[0]) for topic, parts in request.topics for each in parts]
        states = [assignment.state_value(tp) for tp in asked]
        for state in states:
            state.highwater = None
        asked_at = time.monotonic()
        try:
            has_records = await self._send_fetch(assignment, node_id, request)
        except asyncio.CancelledError:
            # aiokafka's `close` counts on this, which its own code omits while it backs off.
            return False
        for result in self._fetcher._records.values():
            if not isinstance(result, FetchError):
                # This unused generator makes a cycle, which keeps the buffer until a full garbage collection.
                result._partition_records._records_iterator = None
        slow = time.monotonic() - asked_at > SLOW_ANSWER_S
        for tp, state in zip(asked, states, strict=True):
            if slow or state.highwater is None:
                self._troubled.add(tp)
            else:
                self._note_log_end(tp, asked_at, state.highwater)
        return has_records

    def _note_log_end(self, tp: TopicPartition, asked_at: float, log_end: int) -> None:
        # The high-water mark, not the last stable offset: an open transaction is backlog, not silence.
        ends = self._log_ends[tp]
        while ends and (ends[-1][1] >= log_end or len(ends) >= KEPT_LOG_ENDS):
            ends.pop()
        ends.append((asked_at, log_end))
        self.heard_at = asked_at
        if tp in self._troubled:
            self._troubled.remove(tp)
            self._back.add(tp)

    async def read(self, positions: Positions, wait_s: float) -> dict[TopicPartition, Slice]:
        self._check_health()
        buffered = self._fetcher._records
        if self._aim(positions) and wait_s and buffered.keys().isdisjoint(positions):
            waiter = self._fetcher._create_fetch_waiter()
            await asyncio.wait([waiter], timeout=wait_s)
            if waiter.done():
                waiter.exception()
            waiter.cancel()
        states = self._aim(positions)
        share = ROUND_BYTES // max(1, len(buffered.keys() & states.keys()))
        slices, out_of_range = {}, []
        for tp, state in states.items():
            part = slices[tp] = Slice(positions[tp], positions[tp])
            if isinstance(buffered.get(tp), FetchError):
                out_of_range += self._take_error(tp)
                continue
            if tp in buffered:
                self._take(tp, part, share)
                state.consumed_to(part.end)
            self._add_log_end(tp, part)
        if out_of_range:
            with suppress(errors.KafkaError):
                for tp, first in (
                    await self._fetcher.beginning_offsets(out_of_range, LOOKUP_TIMEOUT_MS)
                ).items():
                    slices[tp].moved_to = first
                    self._log_ends[tp].clear()
        return slices

    def _aim(self, positions: Positions) -> dict[TopicPartition, Any]:
        subscriptions = self._consumer._subscription
        if not positions or subscriptions.reassignment_in_progress:
            return {}
        assignment, states = subscriptions.subscription.assignment, {}
        for tp, offset in positions.items():
            if (state := assignment.state_value(tp)) is not None:
                if not state.has_valid_position or state.position != offset:
                    self._consumer.seek(tp, offset)
                states[tp] = state
        return states

    def _take(self, tp: TopicPartition, part: Slice, max_bytes: int) -> None:
        result = self._fetcher._records[tp]
        if not (result.check_assignment(tp) and unpack(result._partition_records, part, max_bytes)):
            self._release(tp)

    def _take_error(self, tp: TopicPartition) -> list[TopicPartition]:
        """The partition, if its offset is out of range. After any other error it is fetched again."""
        error = self._fetcher._records[tp]._error
        self._release(tp)
        if isinstance(error, errors.TopicAuthorizationFailedError):
            raise UserError(f"Kafka does not let this user read {tp.topic}; grant it Read on that topic")
        return [tp] if isinstance(error, errors.OffsetOutOfRangeError) else []

    def _release(self, tp: TopicPartition) -> None:
        del self._fetcher._records[tp]
        self._fetcher._notify(self._fetcher._wait_consume_future)

    def _add_log_end(self, tp: TopicPartition, part: Slice) -> None:
        ends = self._log_ends[tp]
        while len(ends) > 1 and ends[1][1] <= part.end:
            ends.popleft()
        if ends:
            part.log_end = ends[-1][1]
            if ends[0][1] <= part.end:
                part.caught_up_at = ends[0][0]
        if tp in self._back:
            self._back.remove(tp)
            part.after_outage = True

    def _check_health(self) -> None:
        """aiokafka halts until its errors are collected, which stock Faust never does."""
        coordinator = self._consumer._coordinator
        for task in (coordinator._coordination_task, self._fetcher.error_future):
            if task.done():
                cause = None if task.cancelled() else task.exception()
                raise RunError(f"the Kafka consumer stopped ({cause}); start the worker again")
        try:
            coordinator.check_errors()
        except errors.GroupAuthorizationFailedError:
            group = coordinator.group_id
            raise UserError(
                f"Kafka does not let this user join {group}; grant it Read on that group"
            ) from None
        except errors.InvalidSessionTimeoutError:
            raise UserError(
                "the broker refuses this --session-timeout; choose one between its "
                "group.min.session.timeout.ms (usually 6s) and group.max.session.timeout.ms"
            ) from None
        except errors.KafkaError as error:
            log.warning("joining the group again after an error: %s", error)
            coordinator.request_rejoin()


def batches_of(fetched: bytes) -> Any:
    """aiokafka's compiled reader takes every batch for the first one's format, which an upgrade changes."""
    place = _MemoryRecordsPy.MAGIC_OFFSET
    return _MemoryRecordsPy(fetched) if fetched[place : place + 1] < b"\2" else MemoryRecords(fetched)


def unpack(fetched: Any, part: Slice, max_bytes: int) -> bool:
    """Move whole batches of committed records into the slice, and say whether any are left.

    aiokafka's own loop costs more than the pipeline's whole decoding, and stops for good at a batch that it
    cannot parse.
    """
    batches = fetched._records
    while max_bytes > 0 and batches.has_next():
        batch = batches.next_batch()
        if not batch.validate_crc():
            log.error(
                "a batch at offset %d of %s fails its checksum; reading it again", part.end, fetched._tp
            )
            return False
        # Message formats 0 and 1 have neither transactions nor a base offset.
        if batch.producer_id is not None:
            fetched._consume_aborted_up_to(batch.base_offset)
        if batch.is_control_batch:
            # Compaction may leave a control batch empty.
            if any(ControlRecord.parse(marker.key) == ABORT_MARKER for marker in batch):
                fetched._aborted_producers.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in fetched._aborted_producers):
            max_bytes -= add_records(batch, part)
        part.end = fetched.next_fetch_offset = max(part.end, batch.next_offset)
    return bool(batches.has_next())


def add_records(batch: Any, part: Slice) -> int:
    """Returns about how many bytes were added."""
    records: list[Any] = []
    base_offset = getattr(batch, "base_offset", -1)
    try:
        records.extend(batch)
    except MemoryError:
        raise
    except Exception as error:
        first = max(part.end, records[-1].offset + 1 if records else base_offset)
        part.unreadable.append((first, f"offsets {first} to {batch.next_offset - 1}: {error}"))
    if base_offset < part.end:
        records = [record for record in records if record.offset >= part.end]
    part.records += records
    return len(records) * (RECORD_OVERHEAD_BYTES + len(records[0].value or b"")) if records else 0
