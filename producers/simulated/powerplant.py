"""The paper's Experiment 2: the boiler, turbine and coal mill of a 600 MW unit that follows its load."""

from typing import NamedTuple

import numpy as np

from producers.simulated.simulation import (
    Floats,
    Simulation,
    Switch,
    Tracks,
    autoregressive,
    coefficient_tracks,
    phases,
    random_streams,
)

# (nominal, scale) of each channel, in the units in which it is streamed.
STATES = {
    "p_d": (17.0, 1.0),  # drum pressure, MPa
    "P_e": (420.0, 90.0),  # electric power, MW
    "z_d": (0.0, 50.0),  # drum level's deviation, mm
    "M_c": (2400.0, 400.0),  # raw coal in the mill, kg
    "M_pf": (1200.0, 200.0),  # pulverised coal in the mill, kg
    "T_m": (75.0, 5.0),  # mill outlet temperature, deg C
}
CONTROLS = {
    "F_c": (180.0, 35.0),  # coal feed, t/h
    "a_v": (72.0, 12.0),  # turbine valve opening, %
    "F_w": (1300.0, 250.0),  # feedwater, t/h
    "F_pa": (340.0, 50.0),  # primary air, t/h
    "T_pa": (260.0, 20.0),  # primary air temperature, deg C
}
SCALING = STATES | CONTROLS
LOAD_GAINS = np.array([1, 0.8, 0.9, 0.6, 0.4])
PRODUCTS = (
    *("p_d*P_e", "p_d*M_pf", "P_e*z_d", "M_c*M_pf", "M_pf*T_m", "p_d*a_v", "p_d*F_w"),
    *("P_e*a_v", "z_d*F_w", "M_c*F_c", "M_c*F_pa", "M_pf*F_pa", "T_m*F_pa", "T_m*T_pa"),
)
TERMS = (*SCALING, *PRODUCTS)
EQUATIONS = {
    "d_p_d": {"p_d": -0.6, "M_pf": 0.7, "a_v": -0.5, "p_d*a_v": -0.35},
    "d_P_e": {"P_e": -0.9, "p_d": 0.6, "a_v": 0.7, "p_d*a_v": 0.4},
    "d_z_d": {"z_d": -0.5, "F_w": 0.7, "a_v": -0.45, "z_d*F_w": -0.3},
    "d_M_c": {"M_c": -0.8, "F_c": 0.9, "M_c*F_pa": -0.35},
    "d_M_pf": {"M_pf": -0.9, "M_c": 0.75, "F_pa": -0.4, "M_pf*F_pa": -0.35},
    "d_T_m": {"T_m": -0.7, "T_pa": 0.6, "F_c": -0.35, "F_pa": 0.3, "T_m*F_pa": -0.3},
}
TIME_STEP = 0.03
BURST_FACTOR = 5


class Noise(NamedTuple):
    process_sd: float
    measurement_sd: float
    burst_share: float


ORDINARY = Noise(0.002, 0.005, 0.01)
NOISY = Noise(0.005, 0.015, 0.04)


def integrate(tracks: Tracks, controls: Floats, disturbances: Floats) -> tuple[Floats, Floats]:
    """Euler steps from zero. Returns the normalised channels and the states' true derivatives."""
    rows, states = disturbances.shape
    # A last column of ones lets a plain channel be treated as a product of two.
    columns = [*SCALING, "1"]
    values = np.hstack([np.zeros((rows, states)), controls, np.ones((rows, 1))])
    factors = [f"{TERMS[term]}*1".split("*")[:2] for term, _ in tracks]
    left, right = np.array([[columns.index(name) for name in pair] for pair in factors]).T
    outputs = np.array([output for _, output in tracks])
    coefficients = np.column_stack(list(tracks.values()))
    derivatives = np.empty((rows, states))
    state = np.zeros(states)
    for k, row in enumerate(values):
        row[:states] = state
        derivatives[k] = np.bincount(outputs, coefficients[k] * row[left] * row[right], states)
        state = state + TIME_STEP * derivatives[k] + disturbances[k]
    return values[:, :-1], derivatives


def simulate_powerplant(
    seed: int, rows: int, switches: tuple[Switch, ...], noise: Noise = ORDINARY, *, steady: bool = False
) -> Simulation:
    """A `steady` plant's coefficients move only when they are switched."""
    constants, excitation, process, measurement, bursts = random_streams(seed, 5)
    t = TIME_STEP * np.arange(rows)
    slow, fast = phases(constants, 2)
    load = 0.5 * np.sin(2 * np.pi * t / 11 + slow) + 0.25 * np.sin(2 * np.pi * t / 3.7 + fast)
    controls = load[:, None] * LOAD_GAINS + 0.25 * autoregressive(excitation, 0.9, rows, len(CONTROLS))
    shape = len(TERMS), len(EQUATIONS)
    frequencies = 2 * np.pi / constants.uniform(40, 80, shape)
    drift_phases = phases(constants, *shape)
    shifts = constants.choice([-0.08, 0.08], shape)
    transition = (1 + np.tanh((t - 15) / 1.5)) / 2

    def drift(term: int, output: int) -> Floats:
        wave = np.sin(frequencies[term, output] * t + drift_phases[term, output])
        factor: Floats = 1 + 0.05 * wave + shifts[term, output] * transition
        return np.ones(rows) if steady else factor

    tracks = coefficient_tracks(EQUATIONS, TERMS, switches, drift, rows)
    disturbances = noise.process_sd * process.standard_normal((rows, len(STATES)))
    normalised, derivatives = integrate(tracks, controls, disturbances)
    noise_sd = noise.measurement_sd * np.where(bursts.random((rows, 1)) < noise.burst_share, BURST_FACTOR, 1)
    measured = derivatives + noise_sd * measurement.standard_normal(derivatives.shape)
    nominal, scale = np.array(list(SCALING.values())).T
    columns = np.hstack([nominal + scale * normalised, measured]).T.copy()
    return Simulation(
        model="powerplant",
        channels=dict(zip([*SCALING, *EQUATIONS], columns, strict=True)),
        inputs=tuple(SCALING),
        outputs=tuple(EQUATIONS),
        scaling=SCALING,
        settings={
            "period": "1s",
            "inputs": list(SCALING),
            "outputs": list(EQUATIONS),
            "degree": 1,
            "terms": list(PRODUCTS),
            "support": "per-output",
            "calibration": 110,
            "window": 110,
            "forgetting": 0.992,
        },
        term_names=TERMS,
        tracks=tracks,
        intercepts=np.zeros_like(measured),
        switches=switches,
    )
