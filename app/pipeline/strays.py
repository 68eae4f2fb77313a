"""Records that a producer put in another partition than their unit's.

They are not passed on to their owner: it could not tell such a backlog from silence, and would close rows
without them.
"""

import math
import time
from collections import deque

from topics.keys import PARTITIONERS, partition_of

UNITS_KEPT, UNITS_NAMED = 100, 3
# Fewer than this may be a slip of the hand, and not a producer that is set up wrongly.
TELLING_RECORDS = 3
FIXES = {
    "murmur2": "Give it partitioner=murmur2_random if it uses librdkafka or confluent-kafka",
    "fnv1a": "Make it partition by fnv1a",
    "crc32": "Make it partition by crc32",
}


class Strays:
    def __init__(self) -> None:
        self._units: dict[str, None] = {}
        self._fitting = list(PARTITIONERS)
        self._expected = ""
        self._seen_at = deque([-math.inf] * TELLING_RECORDS, maxlen=TELLING_RECORDS)

    def note(self, unit: str, partition: int, partitions: int, expected: str) -> bool:
        """True for the first."""
        is_first, self._expected = not self._units, expected
        self._seen_at.append(time.monotonic())
        if unit not in self._units and len(self._units) < UNITS_KEPT:
            self._units[unit], key = None, unit.encode()
            self._fitting = [way for way in self._fitting if partition_of(key, partitions, way) == partition]
        return is_first

    def keep_coming(self, within_s: float) -> bool:
        return time.monotonic() - self._seen_at[0] < within_s

    def __str__(self) -> str:
        names = ", ".join(map(repr, list(self._units)[:UNITS_NAMED]))
        more = " and others" * (len(self._units) > UNITS_NAMED)
        otherwise = (
            f'If all producers hash as it does, set partitioner = "{self._fitting[0]}" under [kafka] instead'
            if len(self._fitting) == 1
            else "Key each record by its unit, and name no partition"
        )
        return (
            f"samples of {names}{more} are not being used: their producer puts them in the wrong partition, "
            f"so they become dead letters (wrong-partition). {FIXES[self._expected]}. {otherwise}"
        )
