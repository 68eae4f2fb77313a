"""The tutorial's plant: an oil cooler that fouls, and is overhauled. It is physics, not a sum of terms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from producers.simulated.simulation import Floats, autoregressive, random_streams

Times = NDArray[np.datetime64]

# All times are in UTC. The run is the last quarter of 2024 in Berlin.
START, END = np.datetime64("2024-09-30T22:00"), np.datetime64("2024-12-31T23:00")
STEP, DAY = np.timedelta64(5, "m"), np.timedelta64(1440, "m")
FOULING = "2024-11-11T00:00", "2024-11-28T05:00"
OVERHAUL = FOULING[1], "2024-12-02T07:00"
STOPS = (
    ("2024-10-05T04:00", "2024-10-06T16:00"),
    ("2024-10-16T09:20", "2024-10-16T13:00"),
    ("2024-10-24T20:00", "2024-10-25T05:30"),
    ("2024-11-06T08:00", "2024-11-06T15:00"),
    OVERHAUL,
    ("2024-12-24T11:00", "2024-12-27T05:00"),
)

OIL_FLOW, WATER_FLOW = 60.0, 90.0  # by design, t/h
OIL_HEAT, WATER_HEAT = 2.2 / 3.6, 4.18 / 3.6  # kW/K for each t/h
OIL_FILM, WATER_FILM = 90.0, 180.0  # conductances at the design flows, kW/K
FOULED_RESISTANCE = 0.004  # K/kW by the overhaul, which is a fifth off the conductance
PLUGGED_SHARE = 0.12  # of the tubes, from the overhaul on
RUNNING_LAG, STOPPED_LAG = np.timedelta64(6, "m"), np.timedelta64(180, "m")
HALL_TEMPERATURE = 18.0


@dataclass(frozen=True, eq=False)
class CoolerRun:
    """True values, in t/h and deg C."""

    times: Times
    oil_flow: Floats
    oil_in: Floats
    water_flow: Floats
    water_in: Floats
    oil_out: Floats


def during(times: Times, *spans: tuple[str, str]) -> NDArray[np.bool_]:
    inside = [(times >= np.datetime64(start)) & (times < np.datetime64(end)) for start, end in spans]
    return np.asarray(np.any(inside, axis=0))


def settled(target: Floats, lags: Floats) -> Floats:
    """First-order response; `lags` are time constants in steps."""
    values, kept = target.copy(), np.exp(-1 / lags)
    for row in range(1, len(values)):
        values[row] += kept[row] * (values[row - 1] - target[row])
    return values


def effectiveness(oil_flow: Floats, water_flow: Floats, fouling: Floats, area: Floats) -> Floats:
    """The share of the inlets' difference that the oil loses, in counterflow."""
    oil_film = OIL_FILM * (oil_flow / OIL_FLOW) ** 0.6
    water_film = WATER_FILM * (water_flow / WATER_FLOW) ** 0.8
    transfer_units = area / (1 / oil_film + 1 / water_film + fouling) / (OIL_HEAT * oil_flow)
    ratio = OIL_HEAT * oil_flow / (WATER_HEAT * water_flow)
    decay = np.exp(-transfer_units * (1 - ratio))
    share: Floats = (1 - decay) / (1 - ratio * decay)
    return share


def run_cooler(seed: int) -> CoolerRun:
    schedule, wander, weather = random_streams(seed, 3)
    times = np.arange(START, END, STEP)
    rows, days = len(times), (times - START) / DAY
    # Each shift sets a new throughput, and the water is trimmed twice a day.
    shift, trim = (3 * days).astype(int), (2 * days).astype(int)
    load = schedule.uniform(0.7, 1.15, shift[-1] + 1)[shift]
    water = schedule.uniform(0.8, 1.15, trim[-1] + 1)[trim]
    quick, slow = autoregressive(wander, 0.9, rows, 2).T, autoregressive(weather, 0.995, rows, 2).T
    oil_flow = OIL_FLOW * (settled(load, np.full(rows, 4.0)) + 0.015 * quick[0])
    water_flow = WATER_FLOW * (water + 0.01 * quick[1])
    oil_in = 120 + 4 * slow[0]
    water_in = 22 - 0.06 * days + 2 * np.sin(2 * np.pi * (days - 0.4)) + 1.5 * slow[1]

    began, cleaned = np.datetime64(FOULING[0]), np.datetime64(FOULING[1])
    fouling = FOULED_RESISTANCE * during(times, FOULING) * ((times - began) / (cleaned - began))
    area = np.where(times >= cleaned, 1 - PLUGGED_SHARE, 1.0)
    oil_out = oil_in - effectiveness(oil_flow, water_flow, fouling, area) * (oil_in - water_in)

    stopped = during(times, *STOPS)
    lags = np.where(stopped, STOPPED_LAG / STEP, RUNNING_LAG / STEP)
    return CoolerRun(
        times,
        oil_flow * ~stopped,
        np.where(stopped, settled(np.where(stopped, HALL_TEMPERATURE, oil_in), lags), oil_in),
        water_flow * ~stopped,
        water_in,
        settled(np.where(stopped, HALL_TEMPERATURE, oil_out), lags),
    )
