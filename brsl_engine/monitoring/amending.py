"""A monitor under an edited dictionary. Baselines go by channel, and only what has none learns a new one."""

from collections.abc import Collection

import numpy as np

from brsl_engine.monitoring.monitor import Monitor
from brsl_engine.monitoring.retiring import retire
from brsl_engine.monitoring.team import Member, MonitorTeam, members_of
from brsl_engine.soft_sensing.absences.partial_fit import part_of
from brsl_engine.terms.dictionary import Dictionary


def amended(old: Monitor, wanted: Monitor, changed: Collection[str]) -> Monitor:
    """`wanted` is new, and `old` is used up. `changed` names the channels whose values are now others.

    What stood and is no longer watched is cleared at the next row.
    """
    standing, members = old.standing, []
    for member in members_of(old):
        reads = frozenset(
            name for name in member.reads - {*changed} if _role(member.monitor, name) == _role(wanted, name)
        )
        monitor, sensed, charted = member.monitor, member.sensed & reads, member.charted & reads
        if not monitor.has_baseline:
            monitor = _going_on(monitor, _monitor_for(wanted, reads, charted), reads)
            reads = frozenset(monitor.channels)
        elif reads != member.reads:
            charted -= retire(monitor, member.reads - reads)
        monitor.fit_within = wanted.fit_within
        if sensed or charted:
            members.append(Member(monitor, reads, sensed, charted))

    sensed = frozenset(wanted.channels).difference(*(each.sensed for each in members))
    charted = frozenset(wanted.dictionary.outputs).difference(*(each.charted for each in members))
    if sensed or charted:
        monitor = _monitor_for(wanted, wanted.channels if charted else sensed, charted)
        members.append(Member(monitor, frozenset(monitor.channels), sensed, charted))

    kept = [each for member in members for each in member.own(member.monitor.standing)]
    ended = [each for each in standing if each not in kept]
    first = members[0].monitor
    if len(members) == 1 and first.channels == wanted.channels:
        first._ended += ended
        return first
    return MonitorTeam(wanted.dictionary, members, ended)


def accepted(old: Monitor, wanted: Monitor) -> Monitor:
    """`Monitor.accept`, with the new baseline learned by `wanted`, which has the same channels."""
    old.accept()
    for member in members_of(old):
        _take_sensors(member.monitor, wanted, member.sensed)
    wanted._ended = [each for each in old.standing if each not in wanted._standing.values()]
    return wanted


def _role(monitor: Monitor, name: str) -> tuple[bool, bool, int]:
    dictionary = monitor.dictionary
    return name in dictionary.inputs, name in dictionary.outputs, monitor._delays.get(name, 0)


def _monitor_for(wanted: Monitor, reads: Collection[str], charted: Collection[str]) -> Monitor:
    """A new one for part of the plant. If it is only to check inputs, it still needs an output."""
    whole = wanted.dictionary
    inputs = [name for name in whole.inputs if name in reads]
    outputs = [name for name in whole.outputs if name in charted] or [whole.outputs[0]]
    part = part_of(whole, set(wanted.channels) - {*inputs, *outputs})
    if part is None:
        angles = {name: turn for name, turn in whole.angles.items() if name in inputs + outputs}
        part = Dictionary(inputs, outputs, output_lags=1, angles=angles)
    delays = {name: rows for name, rows in wanted._delays.items() if name in outputs}
    holds = {name: rows for name, rows in wanted._holds.items() if name in inputs}
    return Monitor(part, wanted.baseline, delays=delays, holds=holds, fit_within=wanted.fit_within)


def _going_on(old: Monitor, new: Monitor, reads: Collection[str]) -> Monitor:
    """An unfinished baseline is still rows of channel values, which suit any terms."""
    if old._arguments == new._arguments and len(reads) == len(old.channels):
        return old
    rows, new_rows = old._baseline.rows, new._baseline.rows
    assert rows
    assert new_rows
    count = min(len(rows.steps), new.baseline - 1)
    values = np.full((count, len(new.channels)), np.nan)
    for column, name in enumerate(new.channels):
        if name in reads:
            values[:, column] = rows.values[:count, old.channels.index(name)]
    seen = np.array([min(rows.seen, new.baseline - 1)])
    new_rows.restore({"seen": seen, "steps": np.diff(rows.steps[:count], prepend=0), "values": values})
    _take_sensors(old, new, set(new.channels).intersection(reads))
    return new


def _take_sensors(old: Monitor, new: Monitor, names: Collection[str]) -> None:
    """With the conditions that stand on them."""
    there, here = ([each.channels.index(name) for name in names] for each in (old, new))
    for theirs, own in zip(old._sensors, new._sensors, strict=True):
        own[..., here] = theirs[..., there]
    new._standing |= {key: each for key, each in old._standing.items() if each.channel in names}
    new._last_step = old._last_step
