"""What a checkpoint appends to a stored state, in place of storing it all again.

An addition has a state's own header, the samples used since, and a journal in place of the model and the
monitor. It ends with its length and a mark, so that additions can be taken off a state's end.
"""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.stored.container import Entries, Format

ADDITION = Format("addition")
MARK = b"BRSLMORE"
ENDING = struct.Struct("<Q8s")

Contents = tuple[Entries, Entries]


def pack_addition(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    packed = ADDITION.write(header, arrays)
    return packed + ENDING.pack(len(packed), MARK)


def take_additions(packed: bytes) -> tuple[bytes, list[Contents]]:
    """The state as it was last stored whole, and its additions in order."""
    additions, end = [], len(packed)
    while end >= ENDING.size and packed.endswith(MARK, 0, end):
        stop = end - ENDING.size
        end = max(stop - ENDING.unpack_from(packed, stop)[0], 0)
        additions.append(ADDITION.read(packed[end:stop]))
    return packed[:end], additions[::-1]


def used_samples(whole: Contents, additions: list[Contents]) -> dict[str, NDArray[Any]]:
    """The `used_ts` and `used_values` of the state as the last addition leaves it."""
    runs: dict[str, list[NDArray[Any]]] = {}
    for header, arrays in (whole, *additions):
        for channel, samples in _by_channel(header, arrays):
            runs.setdefault(channel, []).append(samples)
    kept = []
    for channel, saved in additions[-1][0]["channels"]:
        samples = np.concatenate(runs[channel], axis=1)
        kept.append(samples[:, samples.shape[1] - saved["used"] :])
    ts, values = np.concatenate(kept, axis=1)
    return {"used_ts": np.diff(ts, prepend=0), "used_values": values.astype(np.int32).view(np.float32)}


def _by_channel(header: Entries, arrays: Entries) -> Iterator[tuple[str, NDArray[np.int64]]]:
    """Times over the bits of values."""
    samples, start = np.array([arrays["used_ts"].cumsum(), arrays["used_values"].view(np.int32)]), 0
    for channel, saved in header["channels"]:
        yield channel, samples[:, start : (start := start + saved.get("added", saved["used"]))]
