"""Many units of one simulated plant, in slices of time as a historian file gives them."""

import tempfile
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from producers.simulated import Simulation
from topics.errors import UserError
from topics.samples import SampleBlock

SLICE_ROWS = 4096
SLICE_SAMPLES = 2_000_000


class Fleet:
    """Runs wait in a temporary file, so that memory does not grow with the number of units."""

    def __init__(self, tags: Mapping[str, str], shift_ms: int = 0) -> None:
        self.tags = tags
        self.shift_ms = shift_ms
        self.units: list[str] = []
        self.ts = np.empty(0, np.int64)
        self.store = tempfile.TemporaryFile()  # noqa: SIM115

    def add(self, unit: str, simulation: Simulation) -> None:
        """Every run must have the same rows."""
        names = [tag if tag in simulation.channels else channel for channel, tag in self.tags.items()]
        if unknown := [name for name in names if name not in simulation.channels]:
            raise UserError(
                f"the simulated plant has no channel {unknown[0]!r}, only {', '.join(simulation.channels)}. "
                "`brsl simulate` writes a plant file that fits it."
            )
        self.store.write(np.column_stack([simulation.channels[name] for name in names]).tobytes())
        self.ts = simulation.ts + self.shift_ms
        self.units.append(unit)

    @property
    def total_samples(self) -> int:
        return len(self.units) * len(self.ts) * len(self.tags)

    def last_times(self) -> dict[tuple[str, str], int]:
        return {(unit, channel): int(self.ts[-1]) for unit in self.units for channel in self.tags}

    def slices(self) -> Iterator[list[SampleBlock]]:
        width = len(self.tags)
        rows = max(1, min(SLICE_ROWS, SLICE_SAMPLES // (len(self.units) * width)))
        for start in range(0, len(self.ts), rows):
            ts, blocks = self.ts[start : start + rows], []
            for index, unit in enumerate(self.units):
                self.store.seek((index * len(self.ts) + start) * width * 8)
                columns = np.frombuffer(self.store.read(len(ts) * width * 8)).reshape(-1, width).T
                blocks += [
                    SampleBlock(unit, c, ts, values) for c, values in zip(self.tags, columns, strict=True)
                ]
            yield blocks

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()
