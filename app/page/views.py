"""The data that the views are drawn from, in the same shapes for the live page and the report."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.page.kinds import CONCERNS, LEARNING, NO_BASELINE, NORMAL, UNJUDGED
from app.plant import Plant
from app.plant.tables import rate_channel
from app.status.lines import progress_words

Json = dict[str, Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

URGENCY = tuple(CONCERNS)
# The latest time that a browser can show.
MAX_TS = 8_640_000_000_000_000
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


def watch_of(wanted: int | None, progress: Json | None, *, judged: bool) -> Concern:
    """What to say of a unit that has no concern. `progress` is the `baseline` of its latest models record."""
    if wanted is None:
        return Concern(NO_BASELINE, "faults are not looked for")
    if judged:
        return Concern(NORMAL, "")
    if progress is None:
        return Concern(LEARNING, f"it takes {wanted:,} running rows")
    if progress["rows"] < progress["wanted"]:
        return Concern(LEARNING, progress_words(progress | {"done": False}))
    return Concern(UNJUDGED, "its rows could not be set against its baseline")


def count_conditions(units: Iterable[tuple[Sequence[Concern], Concern]]) -> dict[str, int]:
    return Counter(kind for unit in units for kind in kinds(*unit))


def kinds(conditions: Sequence[Concern], watch: Concern) -> set[str]:
    """A unit that lacks a baseline is counted as such, whatever else holds of it."""
    found = {condition.kind for condition in conditions}
    return found if found and watch.kind in (NORMAL, UNJUDGED) else found | {watch.kind}


def moment(ts: object) -> int:
    if type(ts) is not int or abs(ts) > MAX_TS:
        raise ValueError("not a time")
    return ts


def natural_order(name: str) -> tuple[str, int, str]:
    """Puts unit-2 before unit-10."""
    stem = name.rstrip("0123456789")
    return stem.casefold(), len(name), name


def output_delays(plant: Plant, model: str) -> list[int]:
    return [plant.channels[channel].delay_ms for channel in plant.models[model].output_channels]


def model_view(plant: Plant, model: str) -> Json:
    spec = plant.models[model]
    channels = {name: channel_words(plant, name) for name in spec.inputs + spec.outputs}
    return {
        "period_ms": spec.period_ms,
        "scaling": list(plant.scaling(model).items()),
        "input_count": len(spec.inputs),
        "channels": [[name, words] for name, words in channels.items() if any(words.values())],
    }


def channel_words(plant: Plant, name: str) -> Json:
    """An input's or an output's engineering unit and description."""
    is_rate, channel = rate_channel(name), plant.channels[rate_channel(name) or name]
    measure, description = channel.measure, channel.description
    return {
        "measure": f"{measure}/s" if measure and is_rate else measure,
        "description": f"{description}, rate" if description and is_rate else description,
    }


def share(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole else None


def equation_view(snapshot: Json | None, output: str) -> Json | None:
    fit = snapshot["outputs"].get(output) if snapshot else None
    if fit is None:
        return None
    terms = [{"term": term, **estimate} for term, estimate in fit["terms"].items()]
    curves = [
        {
            "term": term,
            "x": list(map(float, curve["x"])),
            "y": [fit["terms"][term]["coefficient"] * y for y in curve["y"]],
        }
        for term, curve in fit.get("curves", {}).items()
        if term in fit["terms"]
    ]
    return {
        "text": fit.get("plain_equation") or fit["equation"],
        "is_plain": fit.get("plain_equation") not in (None, fit["equation"]),
        "curves": curves,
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


def trend_view(ts: Integers, series: Mapping[str, Floats], stride: int = 1) -> Json:
    """Each series has one row of values, or one of lows and one of highs."""
    rounded = [[name, to_six_digits(rows).tolist()] for name, rows in series.items()]
    return {"steps": np.diff(ts, prepend=0).tolist(), "stride": stride, "series": rounded}


def to_six_digits(values: Floats) -> Floats:
    """More where they stand before the point."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(values))), 0, 300)
        return np.where(np.isfinite(values), np.round(values * scale) / scale, np.nan)


def spans_where(ts: Integers, holds: NDArray[np.bool_]) -> list[list[int]]:
    """The first and the last time of each run of rows."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return list(ts[edges - [0, 1]].tolist())


def tracks_view(snapshots: Sequence[Json], output: str) -> Json:
    """Each term's coefficient at each snapshot; null where it was not in the equation."""
    fits = [
        (each["ts"], each["outputs"][output]["terms"]) for each in snapshots if each["outputs"].get(output)
    ]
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
        "refined": bool(change.get("refined")),
        "output": str(change["output"]),
        "summary": str(change["summary"]),
        "added": [str(each["term"]) for each in change["added"]],
        "removed": [str(each["term"]) for each in change["removed"]],
        "support": list(map(str, change["support"])),
    }
