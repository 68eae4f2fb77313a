"""Which terms of a new dictionary are an old one's, in other units at most."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from brsl_engine.numerics.compiling import Flags, Floats, Ints
from brsl_engine.terms.dictionary import Dictionary
from brsl_engine.terms.expression import CURVE, Apply, Node, Read, identity, reads_of

NEW = -1


class Lineage(NamedTuple):
    """For each new column: its value is `gain * old[source] + offset`, unless its source is NEW."""

    source: Ints
    gain: Floats
    offset: Floats

    @property
    def known(self) -> Flags:
        return self.source > NEW

    def of(self, old: Floats) -> Floats:
        """From values with the old columns on their last axis; NaN for a new column."""
        return np.where(self.known, old[..., self.source] * self.gain + self.offset, np.nan)


def trace_terms(old: Dictionary, new: Dictionary, changed: Collection[str] = ()) -> Lineage:
    """`changed` names the channels whose old values mean something else."""
    places = {(identity(tree), old.names[at] in old._references): at for at, tree in enumerate(old._trees)}
    count = len(new.names)
    lineage = Lineage(np.full(count, NEW), np.ones(count), np.zeros(count))
    for term, (name, tree) in enumerate(zip(new.names, new._trees, strict=True)):
        source = places.get((identity(tree), name in new._references))
        if source is None or any(read.channel in changed for read in reads_of(tree)):
            continue
        if units := _conversion(old._trees[source], old, tree, new):
            lineage.source[term], (lineage.gain[term], lineage.offset[term]) = source, units
    return lineage


def scaling_of(dictionary: Dictionary, channel: str) -> tuple[float, float]:
    return dictionary.scaling.get(channel, (0.0, 1.0))


def plain_read(tree: Node) -> Read | None:
    """What a term's column holds, if that is one channel as it is."""
    inner = tree.left if isinstance(tree, Apply) and tree.operator == CURVE else tree
    return inner if isinstance(inner, Read) else None


def _conversion(was: Node, old: Dictionary, tree: Node, new: Dictionary) -> tuple[float, float] | None:
    """The gain and offset between two terms of one identity, if there are such."""
    if (read := plain_read(tree)) and read == plain_read(was):
        (old_nominal, old_scale), (nominal, scale) = (scaling_of(each, read.channel) for each in (old, new))
        return old_scale / scale, (old_nominal - nominal) / scale
    if tree == was and all(scaling_of(old, name) == scaling_of(new, name) for name, _ in reads_of(tree)):
        return 1.0, 0.0
    with np.errstate(all="ignore"):
        gain = float(_factor(tree, new, old) / _factor(was, old, new))
    return (gain, 0.0) if math.isfinite(gain) and gain else None


def _factor(node: Node, own: Dictionary, other: Dictionary) -> np.float64:
    """The constant that `identity` passes over; NaN if the two scalings differ by more than that."""
    match node:
        case float(number):
            return np.float64(number)
        case Read(channel, _):
            (nominal, scale), (other_nominal, _) = (scaling_of(each, channel) for each in (own, other))
            return np.float64(1 / scale if nominal == other_nominal else math.nan)
        case Apply("*" | "/" as operator, left, right) if right is not None:
            return _factor(left, own, other) * _factor(right, own, other) ** (1 if operator == "*" else -1)
        case Apply("^", base, float(power)) if power.is_integer():
            return _factor(base, own, other) ** power
    channels = {read.channel for read in reads_of(node)}
    same = channels and all(scaling_of(own, name) == scaling_of(other, name) for name in channels)
    return np.float64(1.0 if same else math.nan)
