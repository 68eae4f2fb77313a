"""The demo's plant: boiler-turbine units, with fouling, a stuck sensor and changes of equation."""

import time
from dataclasses import dataclass, replace

from app.demo.faults import fouling, stuck_sensor
from brsl_engine.monitoring.detector import STUCK
from producers.simulated import Simulation, Switch
from producers.simulated.powerplant import STATES, TIME_STEP, simulate_powerplant
from producers.simulated.simulation import PERIOD_MS, START_MS

BASELINE_ROWS = 800
SWITCHES = {
    "unit-1": [Switch(900, "T_m", "d_M_c", 0.3), Switch(2000, "T_m", "d_M_c", 0.0)],
    "unit-2": [],
    "unit-3": [Switch(1000, "F_c", "d_T_m", 0.0), Switch(3200, "F_c", "d_T_m", -0.35)],
    "unit-4": [Switch(6500, "F_w", "d_P_e", -0.4)],
    "unit-5": [Switch(1400, "F_pa", "d_z_d", 0.35), Switch(5400, "F_pa", "d_z_d", 0.0)],
    "unit-6": [],
}
FAULTS = {
    "unit-4": stuck_sensor("T_pa", 1300, 2300),
    "unit-6": fouling("M_pf", "d_p_d", 1100, 6000, loss=0.3, over=400),
}
CHANNELS = {
    "p_d": ("MPa", "Drum pressure"),
    "P_e": ("MW", "Electric power"),
    "z_d": ("mm", "Drum level"),
    "M_c": ("kg", "Raw coal in the mill"),
    "M_pf": ("kg", "Pulverised coal in the mill"),
    "T_m": ("°C", "Mill outlet temperature"),
    "F_c": ("t/h", "Coal feed"),
    "a_v": ("%", "Turbine valve opening"),
    "F_w": ("t/h", "Feedwater"),
    "F_pa": ("t/h", "Primary air"),
    "T_pa": ("°C", "Primary air temperature"),
}
ROWS_A_MINUTE = 60_000 / PERIOD_MS


@dataclass(frozen=True)
class Scenario:
    rows: int
    speed: float

    def simulate(self) -> dict[str, Simulation]:
        return {unit: self.simulate_unit(unit, seed) for seed, unit in enumerate(SWITCHES)}

    def simulate_unit(self, unit: str, seed: int) -> Simulation:
        """Only its channels, settings and switches are of use: its truth is not converted with its rates."""
        fault = FAULTS.get(unit)
        switches = tuple(switch for switch in SWITCHES[unit] if switch.row < self.rows)
        run = simulate_powerplant(seed, self.rows, switches + (fault.switches if fault else ()), steady=True)
        channels = run.channels | {
            f"d_{state}": run.channels[f"d_{state}"] * scale * TIME_STEP * ROWS_A_MINUTE
            for state, (_, scale) in STATES.items()
        }
        if fault and fault.kind == STUCK and fault.start < self.rows:
            channels[fault.channel][fault.start : fault.end] = channels[fault.channel][fault.start]
        settings = run.settings | {"baseline": BASELINE_ROWS, "fit_within": "0s"}
        return replace(run, channels=channels, settings=settings, switches=switches)

    def shift_ms(self) -> int:
        """Moves the history so that its last row is stamped with about the time at which it is sent."""
        rows_before_now = self.rows - self.rows / self.speed
        return round(time.time() * 1000 / PERIOD_MS - rows_before_now) * PERIOD_MS - START_MS


def plant_toml(run: Simulation) -> str:
    text = run.plant_toml
    for name, (measure, description) in CHANNELS.items():
        heading = f"[channels.{name}]\n"
        text = text.replace(heading, f'{heading}measure = "{measure}"\ndescription = "{description}"\n')
        if name in STATES:
            text += f'\n[channels.d_{name}]\nmeasure = "{measure}/min"\ndescription = "{description}, rate"\n'
    return text


WATCHED = Scenario(rows=7500, speed=25)
HEADLESS = Scenario(rows=1800, speed=400)
