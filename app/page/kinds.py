"""What the views can say of a unit. The scripts are given these names, and spell none themselves."""

from typing import NamedTuple

import orjson

from app.page.spreadsheet import FORMULA_START
from app.plant.alarm_rules import SILENT_UNIT
from app.status.model_status import DAMAGED
from brsl_engine.monitoring.detector import CLEARED, DEVIATION, SILENT, STUCK
from brsl_engine.results import CHANGE, INITIAL, MISSING_INPUT, OFF, STATUS_NAMES

CHANGED, SILENT_CHANNEL = "changed", "silent-channel"
SHUT_DOWN, LACKING = STATUS_NAMES[OFF], STATUS_NAMES[MISSING_INPUT]
LEARNING, UNJUDGED, NO_BASELINE, NORMAL = "learning", "unjudged", "no-baseline", "normal"


class Kind(NamedTuple):
    label: str
    tone: str
    """`alarm`, `warning` or `plain`."""


CONCERNS = {
    DAMAGED: Kind("Damaged", "alarm"),
    DEVIATION: Kind("Deviation", "alarm"),
    STUCK: Kind("Stuck", "alarm"),
    SILENT: Kind("Dead channel", "alarm"),
    CHANGED: Kind("Changed", "alarm"),
    SILENT_UNIT: Kind("Silent unit", "warning"),
    SILENT_CHANNEL: Kind("Silent channel", "warning"),
    LACKING: Kind("Missing input", "warning"),
    CLEARED: Kind("Cleared", "warning"),
    "poor-coverage": Kind("Poor coverage", "warning"),
    "no-gain": Kind("No gain", "warning"),
    "calibrating": Kind("Calibrating", "plain"),
    SHUT_DOWN: Kind("Off", "plain"),
}
"""The most urgent first."""

WATCHES = {
    LEARNING: Kind("Learning baseline", "plain"),
    UNJUDGED: Kind("Not judged", "plain"),
    NO_BASELINE: Kind("No baseline", "plain"),
    NORMAL: Kind("Normal", "plain"),
}
"""How far the lack of a concern can be trusted."""


def script() -> str:
    kinds = [[name, kind._asdict()] for name, kind in (CONCERNS | WATCHES).items()]
    names = {
        "CHANGE": CHANGE,
        "INITIAL": INITIAL,
        "CHANGED": CHANGED,
        "CLEARED": CLEARED,
        "NO_BASELINE": NO_BASELINE,
        "LEARNING": LEARNING,
    }
    lines = [f'const {constant} = "{name}";' for constant, name in names.items()]
    lines.append(f"const FORMULA_START = /{FORMULA_START.pattern}/g;")
    return "\n".join([*lines, f"const KINDS = new Map({orjson.dumps(kinds).decode()});"])
