"""Which partition a unit's records belong in."""

import zlib

from aiokafka.partitioner import murmur2

PARTITIONERS = ("murmur2", "fnv1a", "crc32")


def fnv1a(key: bytes) -> int:
    """32 bits, read as signed and then made positive, as Sarama does."""
    digest = 0x811C9DC5
    for byte in key:
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return min(digest, 2**32 - digest)


def partition_of(key: bytes, partitions: int, partitioner: str = "murmur2") -> int:
    """Java clients hash with murmur2; Telegraf with fnv1a; librdkafka, unless told otherwise, with crc32."""
    if partitioner == "murmur2":
        return int(murmur2(key) & 0x7FFFFFFF) % partitions
    return (fnv1a(key) if partitioner == "fnv1a" else zlib.crc32(key)) % partitions
