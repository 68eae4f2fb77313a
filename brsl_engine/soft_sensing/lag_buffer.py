"""The recent rows of one model, kept for lags and late results, and what is known of each output."""

from collections.abc import Mapping
from copy import copy
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from brsl_engine.numerics.compiling import Floats
from brsl_engine.soft_sensing.constants import BLIND_STRIDE, FIRST_WIDTH, LONGEST_GAP, SPARE_ROWS
from brsl_engine.soft_sensing.late_results import learnable_rows
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.program import Program

NEVER = -(2**62)
ESTIMATED = 2  # a note's "doubtful", where the output's equation read an estimate of an input

# Every field has eight bytes, so that both tables are stored as arrays of int64. The order of the
# fields is thus part of the stored format.
NOTE = np.dtype(
    [
        ("measured", "i8"),
        ("blind", "i8"),  # the row's terms were incomplete, so its stand-in only repeats the one before
        ("doubtful", "i8"),  # not to be learned: the caller said so, or it leant on another's stand-in
        # What was published from stand-ins, to be scored when the measurement comes; else zeros.
        ("rolled", "f8"),
        ("held", "f8"),
        ("mean", "f8"),
        ("raw_sd", "f8"),
        ("half_width", "f8"),
    ],
    align=True,
)
TRACK = np.dtype(
    [
        ("delay", "i8"),
        ("lags", "i8"),  # the longest lag at which a term reads this output
        # Its measurements so far.
        ("count", "i8"),
        ("adjacent", "i8"),  # how many followed another directly
        ("newest", "i8"),  # the step of the newest
        ("last", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("spacing", "f8"),  # mean rows between two
        ("change_variance", "f8"),  # per row
        ("clean_share", "f8"),  # the share whose own lags were all measured
        # See first_order.
        ("sampled", "i8"),
        ("sampled_since", "i8"),
        ("reach", "i8"),
        # See intervals.
        ("scored", "i8"),
        ("usual_variance", "f8"),
        ("score_variance", "f8"),
        ("quantile", "f8"),
        ("foreseen", "f8"),
        ("realised", "f8"),
        ("turn", "f8"),  # of an angle; else 0
    ],
    align=True,
)
Table = NDArray[np.void]


class Scratch(NamedTuple):
    registers: Floats
    adjoints: Floats
    terms: Floats
    slopes: Floats
    impulse: Floats
    variances: Floats


class LagTable(NamedTuple):
    """What the compiled code works on."""

    program: Program
    values: Floats  # [rows, inputs then outputs]; an output that is not measured holds its stand-in
    notes: Table  # [rows, outputs] of NOTE
    tracks: Table  # [outputs] of TRACK
    scratch: Scratch


@lru_cache(maxsize=32)
def shared_scratch(steps: int, terms: int, outputs: int, lags: int) -> Scratch:
    """Compiled code holds the GIL and leaves nothing here, so models of one shape can share these."""
    shapes = [(steps,), (steps,), (terms,), (outputs, lags + 1), (LONGEST_GAP + 1,), (outputs,)]
    return Scratch(*(np.empty(shape) for shape in shapes))


class LagBuffer:
    """Consecutive steps, one a row, with a blank row for each step that was skipped."""

    def __init__(self, dictionary: Dictionary, lags: list[int], delays: list[int]) -> None:
        program, inputs, max_lag = dictionary._program, len(dictionary.inputs), dictionary.max_lag
        self.inputs, self.max_lag, self.delay_rows = inputs, max_lag, learnable_rows(max(delays))
        self.most_rows = 1 + max_lag + self.delay_rows + (LONGEST_GAP if any(lags) else 0)
        tracks = np.zeros(len(lags), TRACK)
        tracks["lags"], tracks["delay"] = lags, delays
        tracks["turn"] = [dictionary.angles.get(output, 0.0) for output in dictionary.outputs]
        tracks["score_variance"], tracks["quantile"] = 1, FIRST_WIDTH
        scratch = shared_scratch(len(program), len(dictionary.names), len(lags), max(lags))
        self.table = LagTable(
            program, np.empty((0, inputs + len(lags))), np.empty((0, len(lags)), NOTE), tracks, scratch
        )
        self.rows = self.first_step = 0
        self.clear()

    def clear(self) -> None:
        self.rows = self.first_step = 0
        self.table.tracks["newest"] = self.table.tracks["sampled_since"] = NEVER

    def fork(self) -> Self:
        twin = copy(self)
        twin.table = self.table._replace(tracks=self.table.tracks.copy())
        twin._reallocate(0)
        return twin

    def open_at(self, step: int, room: int) -> None:
        """Make `step` the next row, with room for that many rows from it."""
        skipped = step - self.first_step - self.rows
        if not self.rows:
            self.first_step, skipped = step, 0
        blanks = skipped if skipped < self.most_rows else self.max_lag
        if self.rows + blanks + room > len(self.table.values):
            self._reallocate(blanks + (8 * room if room == BLIND_STRIDE else room))  # more such will follow
        if not skipped:
            return
        values, notes = self.table.values, self.table.notes
        held = values[self.rows - 1, self.inputs :].copy()
        if blanks < skipped:
            self.rows, self.first_step = 0, step - blanks
        gap = slice(self.rows, self.rows + blanks)
        values[gap, : self.inputs], values[gap, self.inputs :] = np.nan, held
        notes[gap] = 0
        notes["blind"][gap] = 1
        self.rows += blanks

    def release_spare_rows(self) -> None:
        """A large block must not leave a large buffer behind in each of thousands of models."""
        if len(self.table.values) > 8 * SPARE_ROWS and (
            len(self.table.values) > 8 * SPARE_ROWS + 2 * (self.rows - self._first_needed())
        ):
            self._reallocate(0)

    def anchor(self, row: int, output: int) -> tuple[int, bool]:
        """The newest measured row far enough before `row`, or else the oldest row that may be used."""
        track = self.table.tracks[output]
        oldest = min(row, max(0, row - LONGEST_GAP, int(track["sampled_since"]) - self.first_step))
        stop = max(oldest, row - int(track["reach"]))
        found = self.table.notes["measured"][oldest:stop, output].nonzero()[0]
        return (oldest + int(found[-1]), True) if len(found) else (oldest, False)

    def saved(self) -> tuple[int, dict[str, NDArray[Any]]]:
        """The first step and the arrays, whatever the sizes of the blocks so far."""
        kept = slice(self._first_needed(), self.rows)
        return self.first_step + kept.start, {
            "values": self.table.values[kept],
            "notes": self.table.notes[kept].view(np.int64),
            "tracks": self.table.tracks.view(np.int64),
        }

    def restore(self, first_step: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        values, notes, tracks = arrays["values"], arrays["notes"].view(NOTE), arrays["tracks"].view(TRACK)
        blank = self.table
        # Compiled code checks no bounds.
        if (
            values.shape[1:] != blank.values.shape[1:]
            or notes.shape != (len(values), len(blank.tracks))
            or not np.array_equal(tracks["lags"], blank.tracks["lags"])
        ):
            raise ValueError("the saved model's rows do not fit its dictionary; use another copy")
        self.table = blank._replace(values=values, notes=notes, tracks=tracks)
        self.rows, self.first_step = len(values), first_step

    def most_bytes(self, gaps: bool) -> int:
        values, tracks = self.table.values, self.table.tracks
        rows = self.most_rows if gaps else 2 + self.max_lag + self.delay_rows
        return rows * (8 * int(values.shape[1]) + NOTE.itemsize * len(tracks)) + tracks.nbytes

    def _first_needed(self) -> int:
        oldest_result = max(0, self.rows - 1 - self.delay_rows)
        lagged = self.table.tracks["lags"].nonzero()[0].tolist()
        anchors = [self.anchor(oldest_result, output)[0] for output in lagged]
        return max(0, min(anchors, default=oldest_result) - self.max_lag)

    def _reallocate(self, room: int) -> None:
        first = self._first_needed()
        count = self.rows - first
        size = count + max(room, count // 2, SPARE_ROWS)
        old = self.table
        values, notes = np.empty((size, old.values.shape[1])), np.empty((size, len(old.tracks)), NOTE)
        values[:count], notes[:count] = old.values[first : self.rows], old.notes[first : self.rows]
        self.table = old._replace(values=values, notes=notes)
        self.rows, self.first_step = count, self.first_step + first
