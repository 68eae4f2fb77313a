"""A monitor's arrays and conditions as bytes, and back."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from brsl_engine.monitoring.baseline import Baseline
from brsl_engine.monitoring.detector import Condition, MovedTerm
from brsl_engine.monitoring.features import NEVER
from brsl_engine.monitoring.held_rows import HeldRows
from brsl_engine.monitoring.lane import Lane
from brsl_engine.monitoring.sensors import Sensors
from brsl_engine.stored.container import Entries, Format


def add_put_off_fit(header: Entries, arrays: Entries) -> None:
    header.update(fit_within=0, fit_by=NEVER)
    none_held = HeldRows(len(arrays["sensors.last"])).saved()
    arrays.update({f"held.{name}": array for name, array in none_held.items()})


MONITOR = Format("monitor", (add_put_off_fit,))
STORED_NAMES = {
    "sensors": "usual_flat too_long limits rests last run since good standing announced",
    "featuring": "centre scale knots lagged filtered filter_doubt chill last_step",
    "charts": "weights charted low high set_point slack noise usual limit pooled smoothed spike_allowance",
    "vigil": "standing drawn_in share calm calm_needed blind_spot patience review_in settled novel",
    "recent": "steps values levels count",
    "equations": "terms coefficients noise correlation knots curves",
    "episodes": "raised_at cleared_at",
    "own_terms": "terms steps values",
}
"""What each part's fields are stored as, in order. To change these takes a migration."""


def write(header: Mapping[str, Any], sensors: Sensors, baseline: Baseline) -> bytes:
    arrays = dict(_fixed_arrays(sensors, baseline.lanes))
    for prefix, part in _growing_parts(baseline):
        arrays |= {prefix + name: array for name, array in part.saved().items()}
    standing = [as_data(lane.deviations.standing.values()) for lane in baseline.lanes]
    own = {"fit_by": baseline.fit_by, "learning": baseline.rows is not None, "lanes": standing}
    return MONITOR.write({**header, **own}, arrays)


def restore(header: Entries, arrays: Entries, sensors: Sensors, baseline: Baseline) -> None:
    """Into new parts. Compiled code checks no bounds, so the shapes are checked here."""
    baseline.fit_by = header["fit_by"]
    if not header["learning"]:
        baseline.lay_out_lanes()
    for name, array in _fixed_arrays(sensors, baseline.lanes):
        array[...] = _fitting(arrays, name, array.shape)
    for prefix, part in _growing_parts(baseline):
        _fitting(arrays, prefix + "values", (len(arrays[prefix + "steps"]), len(sensors.last)))
        part.restore({name: arrays[prefix + name] for name in part.saved()})
    for lane, standing in zip(baseline.lanes, header["lanes"], strict=True):
        outputs = lane.deviations.dictionary.outputs
        lane.deviations.standing = {outputs.index(each.channel): each for each in from_data(standing)}


def as_data(conditions: Iterable[Condition]) -> list[Any]:
    return [[*condition[:-1], [list(term) for term in condition.terms]] for condition in conditions]


def from_data(data: Iterable[Any]) -> list[Condition]:
    return [Condition._make([*fields, tuple(map(MovedTerm._make, terms))]) for *fields, terms in data]


def _fixed_arrays(sensors: Sensors, lanes: Sequence[Lane]) -> Iterator[tuple[str, NDArray[Any]]]:
    parts: list[tuple[str, str, Sequence[NDArray[Any]]]] = [("", "sensors", sensors)]
    for number, lane in enumerate(lanes):
        own = lane.deviations
        held = own.featuring, own.charts, own.vigil, own.recent, own.equations, own.episodes, own.own_terms
        parts += [(f"{number}.", name, part) for name, part in zip(list(STORED_NAMES)[1:], held, strict=True)]
    for prefix, name, part in parts:
        for field, array in zip(STORED_NAMES[name].split(), part, strict=True):
            yield f"{prefix}{name}.{field}", array


def _growing_parts(baseline: Baseline) -> Iterator[tuple[str, Any]]:
    if baseline.rows:
        yield "rows.", baseline.rows
    yield "held.", baseline.held
    for number, lane in enumerate(baseline.lanes):
        yield f"{number}.waiting.", lane.waiting


def _fitting(arrays: Entries, name: str, shape: tuple[int, ...]) -> Any:
    if arrays[name].shape != shape:
        raise ValueError(f"the saved monitor's {name} does not fit its channels; use another copy")
    return arrays[name]
