"""Runs of waiting samples that can be parked on disk, so that a lopsided backlog needs little memory."""

import tempfile
from array import array
from pathlib import Path
from typing import BinaryIO

import numpy as np

SAMPLE_BYTES = 24


class SpillFile:
    """A nameless file. Nothing in it need survive: Kafka keeps a sample until its row is in the state."""

    def __init__(self, directory: Path | None) -> None:
        self.directory = directory
        self.parked_samples = 0
        self._file: BinaryIO | None = None

    def put(self, content: bytes) -> int:
        if self._file is None:
            if self.directory is not None:
                self.directory.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=self.directory)  # noqa: SIM115
        position = self._file.seek(0, 2)
        self._file.write(content)
        self.parked_samples += len(content) // SAMPLE_BYTES
        return position

    def take(self, position: int, samples: int) -> bytes:
        assert self._file is not None
        self._file.seek(position)
        content = self._file.read(samples * SAMPLE_BYTES)
        self.parked_samples -= samples
        if not self.parked_samples:
            self.close()
        return content

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


class Segment:
    """Samples in time order, each with the offset of the record that brought it."""

    __slots__ = ("offsets", "ts", "values")

    def __init__(self) -> None:
        self.ts, self.values, self.offsets = array("q"), array("d"), array("q")

    @property
    def count(self) -> int:
        return len(self.ts)

    @property
    def last_ts(self) -> int:
        return self.ts[-1]

    @property
    def first_offset(self) -> int:
        return int(np.frombuffer(self.offsets, np.int64).min())

    def split_off(self, count: int) -> "Segment":
        """Remove the first `count` samples, and return them."""
        head = Segment()
        head.ts, head.values, head.offsets = self.ts[:count], self.values[:count], self.offsets[:count]
        del self.ts[:count], self.values[:count], self.offsets[:count]
        return head

    def load(self) -> "Segment":
        return self


class ParkedSegment:
    __slots__ = ("count", "first_offset", "last_ts", "position", "scratch")

    def __init__(self, segment: Segment, scratch: SpillFile) -> None:
        self.count, self.last_ts, self.first_offset = segment.count, segment.last_ts, segment.first_offset
        self.scratch = scratch
        self.position = scratch.put(b"".join((segment.ts, segment.values, segment.offsets)))

    def load(self) -> Segment:
        content, segment, size = self.scratch.take(self.position, self.count), Segment(), 8 * self.count
        segment.ts.frombytes(content[:size])
        segment.values.frombytes(content[size : 2 * size])
        segment.offsets.frombytes(content[2 * size :])
        return segment
