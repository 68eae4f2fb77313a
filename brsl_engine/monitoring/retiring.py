"""A finished baseline without some of its channels."""

from collections.abc import Collection

import numpy as np

from brsl_engine.monitoring.charts import Charts
from brsl_engine.monitoring.constants import MEAN_SMOOTHERS, UNKNOWN
from brsl_engine.monitoring.detector import STUCK
from brsl_engine.monitoring.deviation import Deviations
from brsl_engine.monitoring.features import OWN, feature_table
from brsl_engine.monitoring.monitor import Monitor
from brsl_engine.monitoring.own_terms import UNUSED
from brsl_engine.monitoring.sensors import FLAT, new_sensors
from brsl_engine.numerics.compiling import Flags, Ints
from brsl_engine.terms.expression import reads_of


def retire(monitor: Monitor, gone: Collection[str]) -> set[str]:
    """Stop reading these channels. Returns the outputs that it can no longer judge; their conditions go."""
    monitor._baseline.fit()
    places = [monitor.channels.index(name) for name in gone]
    for array, blank in zip(monitor._sensors, new_sensors(len(monitor.channels)), strict=True):
        array[..., places] = blank[..., places]
    lost = set(gone).intersection(monitor.dictionary.outputs)
    for lane in monitor._baseline.lanes:
        deviations = lane.deviations
        for output in np.flatnonzero(_do_without(deviations, gone)).tolist():
            lost.add(name := monitor.dictionary.outputs[output])
            if output in deviations.standing:
                kind = deviations._clear(0, output).kind
                if kind != STUCK or not monitor._sensors.announced[FLAT, monitor.channels.index(name)]:
                    monitor._standing.pop((kind, name), None)
    return lost


def _do_without(deviations: Deviations, gone: Collection[str]) -> Flags:
    """Widen each chart by all that those channels could have explained, or drop it if that is too much."""
    dictionary, charts = deviations.dictionary, deviations.charts
    inputs, outputs, own = len(dictionary.inputs), len(dictionary.outputs), deviations.own_terms.terms
    absent = np.array([name in gone for name in dictionary.inputs + dictionary.outputs])
    kind, read = feature_table(inputs, inputs + outputs, len(own))
    unknown = (read >= 0) & absent[read]
    unknown[kind == OWN] = [
        term != UNUSED and any(each.channel in gone for each in reads_of(dictionary._trees[term]))
        for term in own.tolist()
    ]
    before = charts.charted.reshape(2, outputs).copy()
    _unmix(charts, inputs, np.flatnonzero(absent[inputs:] & before[1]))
    extent = np.maximum(np.maximum(charts.high, -charts.low), UNKNOWN)
    reach = (extent * unknown) @ np.abs(charts.weights) / charts.noise[1].min(1)
    after = before & (reach <= charts.limit[:MEAN_SMOOTHERS].min(0)).reshape(2, outputs) & ~absent[inputs:]
    lost = absent[inputs:] | (before[0] & ~after[0]) | (before.any(0) & ~after.any(0))
    charts.charted[:] = (after & ~lost).ravel()
    charts.weights[unknown] = 0.0
    charts.limit[:] += reach
    charts.usual[:] += reach
    charts.smoothed[:] *= charts.charted
    return np.asarray(lost)


def _unmix(charts: Charts, inputs: int, gone: Ints) -> None:
    """Innovations were whitened against each other, so each holds a little of those that have gone."""
    outputs = len(charts.charted) // 2
    weights = charts.weights[:, outputs:].astype(np.float64)
    mixing = np.linalg.lstsq(weights[inputs + gone][:, gone], weights[inputs + gone])[0]
    charts.weights[:, outputs:] = (weights - weights[:, gone] @ mixing) / np.sqrt(1 + (mixing**2).sum(0))
