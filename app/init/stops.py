"""When the plant is stopped, as a rule for `running`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.init.sampling import SampledRows, Slices, blanked
from producers.historian.sheet import Flags, Floats
from topics.samples import SampleBlock

# A threshold lies between these shares of the channel's full load, and by choice near the last.
LOWEST_THRESHOLD, HIGHEST_THRESHOLD, BEST_THRESHOLD = 0.004, 0.2, 0.07
CROWDING = 5  # how much denser the values are at rest than just above it
# An output at rest is below this share of its running level; or the second, if only one of many inputs rests.
COLLAPSE, FULL_COLLAPSE, MANY_INPUTS = 0.3, 0.1, 4
FEWEST_STOPPED_ROWS, FEWEST_RUNNING_ROWS = 10, 30
SHORTEST_STOP = 4  # rows, on average; a machine that cycles faster is working
FEWEST_STOPS_OF_OUTPUT = 3
MOST_STOPPED_ROWS = 0.7  # the share that must show a stop; the rest may be the run-down


class Sign(NamedTuple):
    """A tag that shows work while it is beyond a threshold, on the side away from zero."""

    tag: str
    threshold: float

    def at_rest(self, values: Floats) -> Flags:
        return values <= self.threshold if self.threshold > 0 else values >= self.threshold


@dataclass
class RunningChoice:
    """The plant runs while any of the signs shows work."""

    signs: list[Sign]
    stopped_share: float
    by_output: bool = False

    def text(self, names: dict[str, str]) -> str:
        return " or ".join(
            f"{names[tag]} {'>' if threshold > 0 else '<'} {np.format_float_positional(threshold, trim='-')}"
            for tag, threshold in self.signs
        )

    @property
    def reason(self) -> str:
        stopped = f"stopped on {max(self.stopped_share, 0.01):.0%} of rows, which are not learned or judged"
        return stopped + ". No input shows it, so a failure to zero would pass for a stop" * self.by_output

    def stopped(self, table: SampledRows) -> Flags:
        return np.asarray(np.all([sign.at_rest(table.columns[sign.tag]) for sign in self.signs], axis=0))

    def only(self, slices: Slices) -> Iterator[list[SampleBlock]]:
        """The samples taken during a stop become missing."""
        rested: dict[tuple[str, str], bool] = {}
        tags = {sign.tag for sign in self.signs}
        for blocks in slices:
            shown = {(block.unit, block.channel): block for block in blocks if block.channel in tags}
            states = {}
            for unit in {block.unit for block in blocks}:
                for sign in self.signs:
                    key, block = (unit, sign.tag), shown.get((unit, sign.tag))
                    ts, values = (block.ts, block.values) if block else (np.empty(0), np.empty(0))
                    states[key] = ts, np.append(rested.get(key, False), sign.at_rest(values))
                    rested[key] = states[key][1][-1]
            kept = []
            for block in blocks:
                known = (states[block.unit, sign.tag] for sign in self.signs)
                stopped = np.all([rests[ts.searchsorted(block.ts, "right")] for ts, rests in known], axis=0)
                kept.append(blanked(block, ~stopped))
            yield kept


def sign_of_work(tag: str, column: Floats) -> Sign | None:
    """A round threshold in the emptiest place above a crowd of values at zero. A low load makes no crowd."""
    values = column[np.isfinite(column)]
    if len(values) < FEWEST_STOPPED_ROWS + FEWEST_RUNNING_ROWS:
        return None
    low, high = np.quantile(values, [0.005, 0.995])
    side, full = (1, high) if high >= -low else (-1, -low)
    if not 1e-100 < full < 1e100 or min(side * low, side * high) < -HIGHEST_THRESHOLD * full:
        return None
    values = side * values

    def between(lowest: float, highest: float) -> int:
        return int(np.count_nonzero((values > lowest) & (values <= highest)))

    power = int(np.floor(np.log10(full)))
    rounds = [float(f"{digit}e{power - down}") for down in range(4) for digit in (1, 2, 5)]
    fitting = [
        each
        for each in rounds
        if LOWEST_THRESHOLD * full <= each <= HIGHEST_THRESHOLD * full
        and between(-np.inf, each) >= max(FEWEST_STOPPED_ROWS, CROWDING * between(each, 3 * each))
    ]
    if not fitting:
        return None
    best = min(fitting, key=lambda t: (between(t / 2, 1.5 * t), abs(np.log(t / full / BEST_THRESHOLD))))
    return Sign(tag, side * best)


def find_running(table: SampledRows, inputs: list[str], outputs: list[str]) -> RunningChoice | None:
    if not outputs:
        return None
    columns = table.columns
    measured = np.isfinite([columns[tag] for tag in outputs]).any(axis=0)
    present = [tag for tag in inputs if np.isfinite(columns[tag][measured]).sum() >= 0.8 * measured.sum()]
    signs = [sign for tag in present if (sign := sign_of_work(tag, columns[tag]))]
    rests = {sign: sign.at_rest(columns[sign.tag]) for sign in signs}
    varied = [tag for tag in inputs if len(np.unique(columns[tag])) > 3]

    def is_most(inputs: int) -> bool:
        return inputs >= 2 and 2 * inputs > len(varied)

    def is_stop(stopped: Flags) -> bool:
        """One burner of two, or a fan, may rest while the plant works on."""
        if not are_long(stopped) or (~stopped).sum() < FEWEST_RUNNING_ROWS:
            return False
        resting = {sign.tag for sign in signs if sign.tag in varied and rests[sign][stopped].mean() > 0.9}
        share = FULL_COLLAPSE if len(resting) < 2 and len(varied) >= MANY_INPUTS else COLLAPSE
        fallen = sum(collapses(columns[tag], stopped, share) for tag in outputs)
        if 2 * fallen >= len(outputs) or is_most(len(resting)):
            return True
        # Temperatures do not fall to zero in a stop, but they do sink below where work takes them.
        # An input that rises beyond its range instead may be a standby that has taken over.
        if any(sinks(-columns[tag], stopped) for tag in inputs):
            return False
        sunk = {tag for tag in (*varied, *outputs) if sinks(columns[tag], stopped)}
        return sunk.issuperset(outputs) and is_most(len(resting | sunk.intersection(varied)))

    def merit(stopped: Flags) -> float:
        """To call a working row stopped blinds the alarms, which is worse than to miss a stopped one."""
        idle = sum(np.count_nonzero(is_low(columns[tag], stopped)[stopped]) for tag in outputs)
        return float(idle - 3 * (sum(np.isfinite(columns[tag][stopped]).sum() for tag in outputs) - idle))

    # Of equals the first wins, and a measured flow is surer than a switch.
    rules = [[sign] for sign in sorted(signs, key=lambda sign: sign.tag not in varied)]
    rules += [signs] * (1 < len(signs) <= 4)
    stops = [(rule, np.all([rests[sign] for sign in rule], axis=0)) for rule in rules]
    if stops := [(rule, stopped) for rule, stopped in stops if is_stop(stopped)]:
        rule, stopped = max(stops, key=lambda pair: merit(pair[1]))
        return RunningChoice(rule, float(stopped.mean()))
    return running_by_output(table, outputs)


def running_by_output(table: SampledRows, outputs: list[str]) -> RunningChoice | None:
    """An output that fails to zero looks stopped too, so it must stop as a habit, or be at rest at first."""
    signs = [sign_of_work(tag, table.columns[tag]) for tag in outputs]
    if not (sign := signs[0]) or not all(signs):
        return None
    values = table.columns[sign.tag]
    values = values[np.isfinite(values)]
    stopped = sign.at_rest(values)
    stops, working = count_stops(stopped), np.abs(values[~stopped])
    if len(working) < FEWEST_RUNNING_ROWS or stopped.sum() < SHORTEST_STOP * stops:
        return None
    # An output that fades to zero with its input, as a wind turbine's does, is only at a low load.
    is_abrupt = np.quantile(working, 0.05) > COLLAPSE * np.median(working)
    if is_abrupt and (stops >= FEWEST_STOPS_OF_OUTPUT or stopped[:FEWEST_STOPPED_ROWS].all()):
        return RunningChoice([sign], float(stopped.mean()), by_output=True)
    return None


def possible_stops(table: SampledRows, inputs: list[str]) -> Iterator[RunningChoice]:
    """A rule for each input that rests for long. Only the user can tell whether the plant works on."""
    for tag in inputs:
        column = table.columns[tag]
        if (sign := sign_of_work(tag, column)) and are_long(stopped := sign.at_rest(column)):
            yield RunningChoice([sign], float(stopped.mean()))


def are_long(stopped: Flags) -> bool:
    return int(stopped.sum()) >= max(FEWEST_STOPPED_ROWS, SHORTEST_STOP * count_stops(stopped))


def count_stops(stopped: Flags) -> int:
    return int(np.count_nonzero(np.diff(stopped.astype(int), prepend=0) == 1))


def is_low(column: Floats, stopped: Flags, share: float = COLLAPSE) -> Flags:
    working = np.abs(column[~stopped & np.isfinite(column)])
    return np.abs(column) < share * (np.median(working) if len(working) else 0)


def sinks(column: Floats, stopped: Flags) -> bool:
    """Whether most stopped rows lie below the working range, which leaves out the warming up."""
    known = np.isfinite(column)
    working, resting = column[known & ~stopped], column[known & stopped]
    if not len(working) or not len(resting):
        return False
    return bool((resting < np.quantile(working, 0.02, method="nearest")).mean() > MOST_STOPPED_ROWS)


def collapses(column: Floats, stopped: Flags, share: float) -> bool:
    """A pressure takes a while to fall, so not every stopped row need be low."""
    measured = stopped & np.isfinite(column)
    return bool(measured.any() and is_low(column, stopped, share)[measured].mean() > MOST_STOPPED_ROWS)
