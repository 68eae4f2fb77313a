"""The oil cooler as its historian exports it: a file a month, in local time, with the usual blemishes."""

from collections import defaultdict
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np

from producers.simulated.exchanger import OVERHAUL, STEP, CoolerRun, during, run_cooler
from producers.simulated.simulation import Floats

ZONE = ZoneInfo("Europe/Berlin")
MONTHS = {10: "october.csv", 11: "november.csv", 12: "december.csv"}
HEADER = (
    "Historian export;Oil cooler E-101",
    "Interval;5 min",
    "",
    "Timestamp;OIL_FLOW;OIL_IN;WATER_FLOW;WATER_IN;OIL_OUT;OIL_OUT_LIMIT;OIL_TOTAL",
    ";t/h;°C;t/h;°C;°C;°C;t",
)
FLOW_NOISE, TEMPERATURE_NOISE = 0.3, 0.15
# In UTC.
HISTORIAN_DOWN = "2024-10-10T01:00", "2024-10-10T07:00"
WATER_IN_STUCK = "2024-10-21T06:00", "2024-10-21T15:00"
OIL_IN_BROKEN = "2024-10-18T12:00", "2024-10-18T12:30"
TIMEOUT_SHARE, BAD_SHARE = 0.002, 0.002


def monthly_exports(seed: int) -> dict[str, str]:
    """Each file's text, by its name."""
    run = run_cooler(seed)
    columns = recorded(run, np.random.default_rng([seed, 1]))
    lines: dict[int, list[str]] = defaultdict(lambda: list(HEADER))
    for row in np.flatnonzero(~during(run.times, HISTORIAN_DOWN)):
        local = run.times[row].item().replace(tzinfo=UTC).astimezone(ZONE)
        lines[local.month].append(";".join([f"{local:%d.%m.%Y %H:%M}", *(cells[row] for cells in columns)]))
    return {MONTHS[month]: "\r\n".join(text) + "\r\n" for month, text in lines.items()}


def recorded(run: CoolerRun, random: np.random.Generator) -> list[list[str]]:
    """The cells of each tag, in the header's order."""
    rows = len(run.times)
    oil_flow, water_flow = (
        np.abs(flow + random.normal(0, FLOW_NOISE, rows)) for flow in (run.oil_flow, run.water_flow)
    )
    oil_in, water_in, oil_out = (
        true + random.normal(0, TEMPERATURE_NOISE, rows) for true in (run.oil_in, run.water_in, run.oil_out)
    )
    stuck = during(run.times, WATER_IN_STUCK)
    water_in[stuck] = water_in[stuck][0]
    oil_in[during(run.times, OIL_IN_BROKEN)] = -9999
    sensors = np.array([spelt(each) for each in (oil_flow, oil_in, water_flow, water_in, oil_out)], object)
    sensors[random.random(sensors.shape) < BAD_SHARE] = "Bad Input"
    sensors[:, random.random(rows) < TIMEOUT_SHARE] = "I/O Timeout"
    sensors[:, during(run.times, OVERHAUL)] = "Shutdown"
    total = 180_000 + np.cumsum(run.oil_flow) * (STEP / np.timedelta64(60, "m"))
    return [*sensors.tolist(), spelt(np.full(rows, 75.0)), spelt(total)]


def spelt(values: Floats) -> list[str]:
    return [f"{value:.2f}".replace(".", ",") for value in values]
