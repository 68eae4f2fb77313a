"""Send slices of history to the sample topics, so that a worker makes the same rows of them as a backtest."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from topics.samples import SampleBlock, encode_block, encode_sample

# Kafka keeps no order between topics. Waiting for delivery after this much bounds how far one channel
# can run ahead of another, to far less than a worker's grace.
BLOCK_BURST_SAMPLES = 65_536
SINGLE_BURST_SAMPLES = 8192
RECORD_SAMPLES = 4096
MAX_CARRIED_SAMPLES = 2_000_000
SAMPLES_PER_CONVERSION = 65_536
LONGEST_NAP_S = 0.2

Slices = Iterable[Sequence[SampleBlock]]


class Sink(Protocol):
    def send(self, topic: str, key: bytes, value: bytes) -> None: ...
    def poll(self) -> None: ...
    def flush(self) -> None: ...


class Replay:
    def __init__(
        self, sink: Sink, topics: Mapping[str, str], on_progress: Callable[[int], object] = lambda _: None
    ) -> None:
        """`topics` is by channel. `on_progress` is given the number of samples sent so far, and may raise
        to stop: it is never called between a unit's samples of one time."""
        self.sink, self.topics, self.on_progress = sink, topics, on_progress
        self.samples = self.records = self.delivered_samples = 0

    def send_blocks(self, slices: Slices, period_ms: int, tolerance_ms: int = 0) -> None:
        """Flat out, with many samples to a record. Each unit's channels go together, and end on a row."""
        for blocks in ending_on_rows(slices, period_ms, tolerance_ms):
            by_unit = defaultdict(list)
            for block in blocks:
                by_unit[block.unit].append(block)
            for of_unit in by_unit.values():
                for burst in bursts(of_unit, period_ms, tolerance_ms):
                    # A worker hardly waits for a channel that has been silent, so the rarest goes first.
                    for block in sorted(burst, key=lambda block: len(block.ts)):
                        self.send_block(block)
                    if self.samples - self.delivered_samples >= BLOCK_BURST_SAMPLES:
                        self.settle()
        self.settle()

    def send_block(self, block: SampleBlock) -> None:
        for start in range(0, len(block.ts), RECORD_SAMPLES):
            part = slice(start, start + RECORD_SAMPLES)
            value = encode_block(block.ts[part], block.values[part])
            self.sink.send(self.topics[block.channel], block.unit.encode(), value)
            self.records += 1
        self.samples += len(block.ts)

    def send_singles(self, slices: Slices, speed: float | None = None) -> None:
        """One sample to a record, in time order; `speed` is seconds of data a second; None is flat out."""
        pace = Pace(speed) if speed else None
        last_ts, last_key = None, None
        for blocks in slices:
            routes = [(self.topics[block.channel], block.unit.encode()) for block in blocks]
            for ts, index, value in in_time_order(blocks):
                topic, key = routes[index]
                if ts != last_ts or key != last_key:
                    if self.samples - self.delivered_samples >= SINGLE_BURST_SAMPLES:
                        self.settle()
                    if pace and ts != last_ts:
                        self.wait_for(ts, pace)
                    last_ts, last_key = ts, key
                self.sink.send(topic, key, encode_sample(ts, value))
                self.samples += 1
                self.records += 1
        self.settle()

    def wait_for(self, ts: int, pace: "Pace") -> None:
        while (wait_s := pace.seconds_until(ts)) > 0:
            self.on_progress(self.samples)
            self.sink.poll()
            time.sleep(min(wait_s, LONGEST_NAP_S))

    def settle(self) -> None:
        self.sink.flush()
        self.delivered_samples = self.samples
        self.on_progress(self.samples)


class Pace:
    """Keeps to a schedule fixed by the first sample, so that delays do not add up."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self.origin: tuple[int, float] | None = None

    def seconds_until(self, ts: int) -> float:
        now = time.monotonic()
        first_ts, started = self.origin = self.origin or (ts, now)
        return started + (ts - first_ts) / 1000 / self.speed - now


def in_time_order(blocks: Sequence[SampleBlock]) -> Iterator[tuple[int, int, float]]:
    """Each sample's time, block number and value. At one time, a unit's samples are next to each other."""
    if not blocks:
        return
    by_unit = sorted(range(len(blocks)), key=lambda index: blocks[index].unit)
    ts = np.concatenate([blocks[index].ts for index in by_unit])
    values = np.concatenate([blocks[index].values for index in by_unit])
    owners = np.repeat(by_unit, [len(blocks[index].ts) for index in by_unit])
    order = np.argsort(ts, kind="stable")
    for start in range(0, len(order), SAMPLES_PER_CONVERSION):
        part = order[start : start + SAMPLES_PER_CONVERSION]
        yield from zip(ts[part].tolist(), owners[part].tolist(), values[part].tolist(), strict=True)


def split(blocks: Iterable[SampleBlock], last_ts: int) -> tuple[list[SampleBlock], list[SampleBlock]]:
    """The samples up to and including a time, and those after it."""
    before, after = [], []
    for block in blocks:
        cut = int(block.ts.searchsorted(last_ts, "right"))
        if cut:
            before.append(SampleBlock(block.unit, block.channel, block.ts[:cut], block.values[:cut]))
        if cut < len(block.ts):
            after.append(SampleBlock(block.unit, block.channel, block.ts[cut:], block.values[cut:]))
    return before, after


def ending_on_rows(slices: Slices, period_ms: int, tolerance_ms: int) -> Iterator[list[SampleBlock]]:
    """Carries a slice's unfinished last row into the next. Left half sent, it could be closed early."""
    carried: list[SampleBlock] = []
    for blocks in slices:
        carried = joined([*carried, *blocks])
        last_ts = max((int(block.ts[-1]) for block in carried), default=0)
        if sum(len(block.ts) for block in carried) - sum(len(b.ts) for b in blocks) < MAX_CARRIED_SAMPLES:
            last_ts -= (last_ts - tolerance_ms) % period_ms
        whole, carried = split(carried, last_ts)
        yield whole
    yield carried


def joined(blocks: Iterable[SampleBlock]) -> list[SampleBlock]:
    """One block for each unit and channel that has samples."""
    merged: dict[tuple[str, str], SampleBlock] = {}
    for block in blocks:
        key = block.unit, block.channel
        if earlier := merged.get(key):
            merged[key] = SampleBlock(
                *key, np.append(earlier.ts, block.ts), np.append(earlier.values, block.values)
            )
        elif len(block.ts):
            merged[key] = block
    return list(merged.values())


def bursts(blocks: list[SampleBlock], period_ms: int, tolerance_ms: int) -> Iterator[list[SampleBlock]]:
    """One unit's blocks, cut at rows into spans of about `BLOCK_BURST_SAMPLES`."""
    if sum(len(block.ts) for block in blocks) > BLOCK_BURST_SAMPLES:
        times = np.sort(np.concatenate([block.ts for block in blocks]))
        for ts in times[BLOCK_BURST_SAMPLES::BLOCK_BURST_SAMPLES].tolist():
            burst, blocks = split(blocks, ts + (tolerance_ms - ts) % period_ms)
            yield burst
    yield blocks
