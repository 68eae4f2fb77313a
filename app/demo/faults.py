"""What is done to the demo's units, for their conditions to find."""

from dataclasses import dataclass

from brsl_engine.monitoring.detector import DEVIATION, STUCK, ConditionKind
from producers.simulated import Switch
from producers.simulated.powerplant import EQUATIONS


@dataclass(frozen=True)
class Fault:
    kind: ConditionKind
    channel: str
    """The one that its condition should name."""
    start: int
    end: int
    """The row at which it is mended."""
    words: str
    switches: tuple[Switch, ...] = ()


def fouling(term: str, output: str, start: int, end: int, *, loss: float, over: int) -> Fault:
    """The output's gain on the term falls evenly, `over` so many rows."""
    clean = EQUATIONS[output][term]
    steps = [Switch(start + row, term, output, clean * (1 - loss * (row + 1) / over)) for row in range(over)]
    words = f"fouling starts, and takes {loss:.0%} off the gain of {output} on {term} in {over} rows"
    return Fault(DEVIATION, output, start, end, words, (*steps, Switch(end, term, output, clean)))


def stuck_sensor(channel: str, start: int, end: int) -> Fault:
    return Fault(STUCK, channel, start, end, f"the sensor of {channel} sticks")
