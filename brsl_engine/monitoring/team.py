"""Several monitors as one. After an edit, each channel stays with the oldest baseline that still fits it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import ArrayLike

from brsl_engine.monitoring import snapshot
from brsl_engine.monitoring.detector import CLEARED, DEVIATION, Condition
from brsl_engine.monitoring.monitor import Monitor, Watched
from brsl_engine.soft_sensing.absences.partial_fit import dictionary_from
from brsl_engine.soft_sensing.late_results import LateResult
from brsl_engine.soft_sensing.one_row import OneRow
from brsl_engine.stored.container import Format
from brsl_engine.terms.dictionary import Dictionary, as_rows

TEAM = Format("team of monitors")


class Member(NamedTuple):
    monitor: Monitor
    reads: frozenset[str]  # those of its channels that the plant still has
    sensed: frozenset[str]  # the channels that it may call stuck or silent
    charted: frozenset[str]  # the outputs whose deviations it raises

    def own(self, conditions: Iterable[Condition]) -> list[Condition]:
        duties = {DEVIATION: self.charted}
        return [each for each in conditions if each.channel in duties.get(each.kind, self.sensed)]


class MonitorTeam(Monitor):
    """It has no charts of its own. Its progress is that of the oldest member that charts an output."""

    def __init__(self, dictionary: Dictionary, members: Sequence[Member], ended: list[Condition]) -> None:
        self.dictionary, self.members, self._ended = dictionary, members, ended
        self.channels = dictionary.inputs + dictionary.outputs
        self._leader = next(each.monitor for each in members if each.charted)
        self.baseline, self._baseline = self._leader.baseline, self._leader._baseline
        # The last column of a block is blank, for the channels that have gone.
        self._columns = [
            np.array(
                [self.channels.index(name) if name in each.reads else -1 for name in each.monitor.channels]
            )
            for each in members
        ]

    @property
    def behind(self) -> bool:
        return any(member.monitor.behind for member in self.members)

    @property
    def standing(self) -> tuple[Condition, ...]:
        return (
            *(each for member in self.members for each in member.own(member.monitor.standing)),
            *self._ended,
        )

    def run(
        self,
        steps: ArrayLike,
        values: ArrayLike,
        running: ArrayLike | None = None,
        results: Sequence[LateResult] = (),
    ) -> Watched:
        table = np.pad(as_rows(values, self.channels, "values"), ((0, 0), (0, 1)), constant_values=np.nan)
        departure, suspect = np.full(len(table), np.nan), np.zeros(table.shape, np.bool_)
        found: list[Condition] = []
        for member, columns in zip(self.members, self._columns, strict=True):
            monitor = member.monitor
            watched = monitor.run(steps, table[:, columns], running, self._results_for(member, results))
            found += member.own(watched.conditions)
            sensed = np.array([name in member.sensed for name in monitor.channels])
            suspect[:, columns[sensed]] = watched.suspect[:, sensed]
            if member.charted:
                departure = np.fmax(departure, watched.departure)
            if monitor is self._leader:
                progress = watched.baseline_rows
        news: list[Condition] = []
        if len(table):
            first = int(np.asarray(steps)[0])
            news, self._ended = [each._replace(stamp=first, state=CLEARED) for each in self._ended], []
        news += sorted(found, key=lambda condition: condition.stamp)
        return Watched(news, departure, suspect[:, :-1], progress)

    def _can_begin_row(self, row: OneRow) -> bool:
        return False

    def catch_up(self) -> list[Condition]:
        found = (each for member in self.members for each in member.own(member.monitor.catch_up()))
        return sorted(found, key=lambda condition: condition.stamp)

    def accept(self) -> None:
        for member in self.members:
            member.monitor.accept()

    def forget_history(self, announce: bool = True) -> None:
        self._ended = list(self.standing) if announce else []
        for member in self.members:
            member.monitor.forget_history(announce=False)

    def to_bytes(self) -> bytes:
        header = {
            "dictionary": self.dictionary._definition,
            "duties": [[sorted(names) for names in member[1:]] for member in self.members],
            "ended": snapshot.as_data(self._ended),
        }
        stored = (np.frombuffer(member.monitor.to_bytes(), np.uint8) for member in self.members)
        return TEAM.write(header, {str(number): each for number, each in enumerate(stored)})

    def _results_for(self, member: Member, results: Sequence[LateResult]) -> list[LateResult]:
        names, own = self.dictionary.outputs, member.monitor.dictionary.outputs
        return [
            each._replace(output=own.index(name))
            for each in results
            if (name := names[each.output]) in member.reads
        ]


def team_from(data: bytes) -> MonitorTeam:
    header, arrays = TEAM.read(data)
    members = [
        Member(Monitor.from_bytes(arrays[str(number)].tobytes()), *map(frozenset, duties))
        for number, duties in enumerate(header["duties"])
    ]
    dictionary = dictionary_from(orjson.dumps(header["dictionary"]).decode())
    return MonitorTeam(dictionary, members, snapshot.from_data(header["ended"]))


def members_of(monitor: Monitor) -> Sequence[Member]:
    if isinstance(monitor, MonitorTeam):
        return monitor.members
    channels = frozenset(monitor.channels)
    return [Member(monitor, channels, channels, frozenset(monitor.dictionary.outputs))]
