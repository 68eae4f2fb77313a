"""Simulated plants whose true equations are known: the paper's two experiments and their variants."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from producers.simulated.powerplant import NOISY, simulate_powerplant
from producers.simulated.simulation import Simulation, Switch
from producers.simulated.tracking import simulate_tracking
from topics.errors import UserError

__all__ = ["BENCHMARKS", "HEAT_EXCHANGER", "Simulation", "Switch", "check_seed", "simulate"]

HEAT_EXCHANGER = "heat-exchanger"  # no benchmark: it has no true equation, and exists only as exports


class Benchmark(NamedTuple):
    generate: Callable[[int, int, tuple[Switch, ...]], Simulation]
    rows: int
    switches: tuple[Switch, ...] = ()


PLANTS = {
    "tracking": Benchmark(simulate_tracking, 2200),
    "tracking-switch": Benchmark(
        simulate_tracking,
        3000,
        (
            Switch(1000, "x2*x3", "y1", 0.30),
            Switch(1000, "x2*x3", "y2", -0.30),
            Switch(2000, "x1*x3", "y1", 0.0),
            Switch(2000, "x1*x3", "y2", 0.0),
        ),
    ),
    "powerplant": Benchmark(simulate_powerplant, 900),
    "powerplant-noisy": Benchmark(partial(simulate_powerplant, noise=NOISY), 900),
    "powerplant-switch": Benchmark(
        simulate_powerplant, 3000, (Switch(1500, "T_m", "d_M_c", 0.3), Switch(2200, "F_c", "d_T_m", 0.0))
    ),
}
BENCHMARKS = tuple(PLANTS)


def simulate(
    name: str, seed: int = 0, rows: int | None = None, switches: Sequence[Switch] | None = None
) -> Simulation:
    """Run one plant. More rows extend the same history; `switches` replaces the plant's own."""
    if name == HEAT_EXCHANGER:
        raise UserError(f"{name} is no benchmark; write its files with `brsl simulate`, and replay those")
    if name not in PLANTS:
        raise UserError(
            f"there is no simulated plant {name!r}; choose one of {', '.join(BENCHMARKS)}, "
            f"or {HEAT_EXCHANGER} for `brsl simulate`"
        )
    check_seed(seed)
    if rows is not None and rows < 1:
        raise UserError(f"the number of rows is {rows}; give 1 or more")
    plant = PLANTS[name]
    length = plant.rows if rows is None else rows
    wanted = sorted(plant.switches if switches is None else switches, key=lambda switch: switch.row)
    return plant.generate(seed, length, tuple(switch for switch in wanted if switch.row < length))


def check_seed(seed: int) -> None:
    if seed < 0:
        raise UserError(f"the seed is {seed}; give 0 or more")
