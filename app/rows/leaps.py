"""Tell a scan with a wrong stamp from a unit that goes on after a gap: only what follows it can say.

Closing the row of such a scan would make every true sample before it late.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from app.rows.sample_queue import NEVER, SampleQueue

# Senders' clocks differ from the worker's by about this much even when all is well.
CLOCK_SLACK_MS = 2000
# Old data is full of gaps, and no clock can vouch for it, so only longer ones are doubted.
LONG_GAP_MS = 60_000
# A clock that jumps ahead may be wrong for several scans before it is put right.
PROOF_AHEAD_MS = 60_000
BRIEF_WAIT_S = 10.0
LONGEST_WAIT_S = 3600.0


class Doubt(NamedTuple):
    last_sound_ts: int
    quiet_s: float
    """How long the unit must say nothing for the samples after the leap to be believed all the same."""


def doubts(queues: Sequence[SampleQueue], closed_ts: int, clock_ms: int) -> Iterator[Doubt]:
    """The leaps among a unit's waiting samples that no channel has gone on from, earliest first."""
    ahead_ts, leap_ms = clock_ms + CLOCK_SLACK_MS, queues[0].leap_ms
    sound_ts = max(closed_ts, *[q.sound_ts(PROOF_AHEAD_MS if q.leap_to > ahead_ts else 1) for q in queues])
    if max([queue.latest_ts for queue in queues]) - sound_ts <= leap_ms:
        return
    reached_ts = max([queue.reached_ts for queue in queues])
    times = sorted({ts for queue in queues for ts in queue.times_after(sound_ts)})
    for before, after in pairwise([sound_ts, *times]):
        is_first, is_ahead, gap_ms = before < NEVER // 2, after > ahead_ts, after - before
        is_old = after < clock_ms - LONG_GAP_MS
        if gap_ms > leap_ms and (is_ahead or (is_old and gap_ms > LONG_GAP_MS and not is_first)):
            is_suspect = not is_first and (is_ahead or reached_ts < after)
            yield Doubt(before, min(gap_ms / 1000, LONGEST_WAIT_S) if is_suspect else BRIEF_WAIT_S)


def has_just_leapt(queue: SampleQueue) -> bool:
    """Whether the channel's newest arrival lies so far beyond the one before that it may be wrong."""
    return queue.reached_ts == queue.leap_to and NEVER < queue.leap_from < queue.leap_to - LONG_GAP_MS
