"""The data that the views are drawn from, in the same shapes for the live page and the report."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.plant import Plant

Json = dict[str, Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

URGENCY = ("changed", "silent-unit", "silent-channel", "poor-coverage", "no-gain", "calibrating", "off")
STRIP_CELLS = 20
LATEST_CHANGES = 8
CHART_SERIES = ("measured", "predicted", "lower", "upper")


class Concern(NamedTuple):
    """One reason why a unit needs attention. `kind` is one of URGENCY."""

    kind: str
    text: str
    output: str | None = None
    ts: int | None = None


def rank(conditions: Iterable[Concern]) -> int:
    """Lowest for the units to look at first."""
    return min((URGENCY.index(condition.kind) for condition in conditions), default=len(URGENCY))


def count_conditions(units: Iterable[Sequence[Concern]]) -> dict[str, int]:
    return Counter(kind for conditions in units for kind in kinds(conditions))


def kinds(conditions: Sequence[Concern]) -> set[str]:
    return {condition.kind for condition in conditions} or {"normal"}


def natural_order(name: str) -> tuple[str, int, str]:
    """Puts unit-2 before unit-10."""
    stem = name.rstrip("0123456789")
    return stem.casefold(), len(name), name


def output_delays(plant: Plant, model: str) -> list[int]:
    return [plant.channels[channel].delay_ms for channel in plant.models[model].output_channels]


def share(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole else None


def equation_view(snapshot: Json | None, output: str) -> Json | None:
    fit = snapshot["outputs"].get(output) if snapshot else None
    if fit is None:
        return None
    terms = [{"term": term, **estimate} for term, estimate in fit["terms"].items()]
    return {
        "text": fit["equation"],
        "intercept": fit["intercept"],
        "noise_sd": fit["noise_sd"],
        "terms": terms,
    }


def chart_view(ts: Integers, values: Floats, snapshots: Sequence[Json], output: str, stride: int = 1) -> Json:
    """`values` has a row per `ts` and a column per CHART_SERIES. A few rows stand for each `stride` rows."""
    widths = values[:, 3] - values[:, 2]
    widths = widths[np.isfinite(widths) & (widths > 0)]
    # Digits beyond a thousandth of a narrow interval cannot be seen, and would double the size.
    decimals = 3 - int(np.floor(np.log10(np.quantile(widths, 0.1)))) if len(widths) else 8
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = np.round(values, min(max(decimals, 0), 300))
    columns = np.where(np.isfinite(rounded), rounded, values).T.tolist()
    return {
        "steps": np.diff(ts, prepend=0).tolist(),
        **dict(zip(CHART_SERIES, columns, strict=True)),
        "stride": stride,
        "tracks": tracks_view(snapshots, output),
    }


def tracks_view(snapshots: Sequence[Json], output: str) -> Json:
    """Each term's coefficient at each snapshot; null where it was not in the equation."""
    fits = [(each["ts"], each["outputs"][output]["terms"]) for each in snapshots if output in each["outputs"]]
    tracks: dict[str, Json] = {}
    for index, (_, terms) in enumerate(fits):
        for term, estimate in terms.items():
            if term not in tracks:
                tracks[term] = {"term": term, "coefficient": [None] * len(fits), "sd": [None] * len(fits)}
            tracks[term]["coefficient"][index] = float(f"{estimate['coefficient']:.5g}")
            tracks[term]["sd"][index] = float(f"{estimate['sd']:.2g}")
    return {"ts": [ts for ts, _ in fits], "terms": list(tracks.values())}


def event_view(change: Json) -> Json:
    """Unit and model are left to the caller, who mostly knows them already."""
    return {
        "ts": int(change["ts"]),
        "onset_ts": int(change["onset_ts"]),
        "kind": str(change["kind"]),
        "output": str(change["output"]),
        "summary": str(change["summary"]),
        "added": [str(each["term"]) for each in change["added"]],
        "removed": [str(each["term"]) for each in change["removed"]],
        "support": list(map(str, change["support"])),
    }
