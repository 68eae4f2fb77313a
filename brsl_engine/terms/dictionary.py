"""The candidate terms of a model: monomials of the inputs, lags, and the user's physical terms."""

import math
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brsl_engine.terms import generated
from brsl_engine.terms.expression import (
    CURVE,
    MOST_LAGS,
    NAME,
    Apply,
    Node,
    Read,
    identity,
    parse_term,
    reads_of,
)
from brsl_engine.terms.program import compile_terms

MOST_TERMS = 2000
HIGHEST_DEGREE = 20


class Dictionary:
    """The terms from which each output's equation is chosen (the paper's psi).

    Args:
        degree: every monomial of the inputs up to this degree; 1, or 0 if `terms` is given.
        input_lags, output_lags: each input, or each output, at lags 1 to this.
        terms: further terms, made of channels, lags, numbers, `+ - * / ^` and the functions
            sqrt, log, exp, abs, tanh, sin and cos. One that repeats a generated term takes its place.
        scaling: a channel's (nominal, scale); terms see `(value - nominal) / scale`.
        angles: the full turn, such as 360, of each channel that wraps. Generated terms hold its sine
            and cosine in its place. Inside sin and cos it is in its own units.

    >>> Dictionary(["fuel", "air"], ["nox"], degree=1, output_lags=1, terms=["fuel / air"]).names
    ('fuel', 'air', 'nox[-1]', 'fuel/air')
    """

    def __init__(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        degree: int | None = None,
        input_lags: int = 0,
        output_lags: int = 0,
        terms: Sequence[str] = (),
        scaling: Mapping[str, tuple[float, float]] | None = None,
        angles: Mapping[str, float] | None = None,
    ) -> None:
        self.inputs, self.outputs = _texts("inputs", inputs), _texts("outputs", outputs)
        typed = _texts("terms", terms)
        _check_channels(self.inputs, self.outputs)
        degree = _count("degree", int(not typed) if degree is None else degree, HIGHEST_DEGREE)
        input_lags = _count("input_lags", input_lags, MOST_LAGS)
        output_lags = _count("output_lags", output_lags, MOST_LAGS)
        self.scaling = _checked_scaling(scaling or {}, self.inputs + self.outputs)
        self.angles = _checked_angles(angles or {}, self.inputs + self.outputs, self.scaling)
        self._definition: dict[str, Any] = {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "degree": degree,
            "input_lags": input_lags,
            "output_lags": output_lags,
            "terms": typed,
            "scaling": self.scaling,
        } | ({"angles": self.angles} if self.angles else {})

        factors = len(self.inputs) + len(self.angles.keys() & self.inputs)
        monomials = math.comb(factors + degree, degree) - 1
        lags = len(self.inputs) * input_lags + len(self.outputs) * output_lags
        _check_size(max(monomials + lags, len(typed)))
        made = [
            *generated.monomials(self.inputs, degree, self.angles),
            *generated.lags(self.inputs, input_lags, self.angles),
            *generated.lags(self.outputs, output_lags, self.angles),
            *generated.angle_differences(self.inputs, self.outputs, input_lags, output_lags, self.angles),
        ]
        given: dict[Hashable, tuple[str, Node]] = {}
        for text in typed:
            node = parse_term(text, self.inputs, self.outputs)
            given.setdefault(identity(node), ("".join(text.split()), node))
        chosen = {identity(node): (name, node) for name, node in made} | given
        reads = frozenset[Read]().union(*(reads_of(node) for _, node in chosen.values()))
        references = list(generated.references(self.inputs, self.outputs, reads, self.angles))
        chosen |= {identity(node): (name, node) for name, node in references}
        self._references = dict(references)
        _check_size(len(chosen))

        self.names = tuple(name for name, _ in chosen.values())
        self._trees = tuple(node for _, node in chosen.values())
        operators = [tree.operator if isinstance(tree, Apply) else None for tree in self._trees]
        self._curves = [term for term, operator in enumerate(operators) if operator == CURVE]
        self.reads: frozenset[tuple[str, int]] = frozenset().union(*map(reads_of, self._trees))
        self.max_lag = max(lag for _, lag in self.reads)
        self._program = compile_terms(self._trees, self.inputs + self.outputs, self.scaling, self.angles)

    def evaluate(self, inputs: ArrayLike, outputs: ArrayLike | None = None) -> NDArray[np.float64]:
        """The terms of consecutive rows, [rows, terms]; NaN where a value that they read is missing."""
        from brsl_engine.terms.evaluation import evaluate_rows

        given = as_rows(inputs, self.inputs, "inputs")
        values = np.full((len(given), len(self.inputs + self.outputs)), np.nan)
        values[:, : len(self.inputs)] = given
        if outputs is not None:
            values[:, len(self.inputs) :] = as_rows(outputs, self.outputs, "outputs", len(given))
        return evaluate_rows(self._program, values, 0, len(values), len(self.names))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dictionary) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return hash(self._meaning())

    def __repr__(self) -> str:
        return f"Dictionary({', '.join(f'{key}={value!r}' for key, value in self._definition.items())})"

    def _meaning(self) -> Hashable:
        return self.inputs, self.outputs, self.names, self._program.tobytes(), frozenset(self.angles.items())

    def _without(self, absent: Collection[str]) -> dict[str, Any] | None:
        """The definition of what is left without these channels and terms, if that is a dictionary."""
        terms = [
            name
            for name, tree in zip(self.names, self._trees, strict=True)
            if name not in absent and not any(read.channel in absent for read in reads_of(tree))
        ]
        kept = {
            "inputs": [name for name in self.inputs if name not in absent],
            "outputs": [name for name in self.outputs if name not in absent],
            "terms": [name for name in terms if name not in self._references],
            "scaling": {name: pair for name, pair in self.scaling.items() if name not in absent},
            "angles": {name: turn for name, turn in self.angles.items() if name not in absent},
        }
        return kept if kept["terms"] and kept["outputs"] else None


def as_rows(
    values: ArrayLike, channels: tuple[str, ...], role: str, rows: int | None = None
) -> NDArray[np.float64]:
    """Check a block's shape. One channel's values may be given flat."""
    block = np.ascontiguousarray(values, np.float64)
    if not block.flags.writeable:  # Numba would compile everything again for a read-only array
        block = block.copy()
    if block.ndim == 1 and len(channels) == 1:
        block = block.reshape(-1, 1)
    if block.ndim != 2 or block.shape[1] != len(channels) or rows not in (None, len(block)):
        raise ValueError(
            f"{role} has shape {block.shape}; give [{'rows' if rows is None else rows}, {len(channels)}], "
            f"with the columns {list(channels)}"
        )
    return block


def _texts(role: str, values: Sequence[str]) -> tuple[str, ...]:
    if isinstance(values, str) or not all(isinstance(value, str) for value in values):
        raise ValueError(f"{role} is {values!r}; give a list of names in quotes, such as ['fuel']")
    return tuple(map(str, values))


def _count(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise ValueError(f"{name} is {value!r}; give a whole number from 0 to {most}")
    return int(value)


def _check_channels(inputs: tuple[str, ...], outputs: tuple[str, ...]) -> None:
    if not outputs:
        raise ValueError("there are no outputs; name at least one channel to predict")
    for name, count in Counter(inputs + outputs).items():
        if not re.fullmatch(rf"{NAME}|d\({NAME}\)", name):
            raise ValueError(
                f"{name!r} cannot name a channel; use letters, digits and underscores, with no digit first"
            )
        if name in inputs and name in outputs:
            raise ValueError(
                f"{name} is both an input and an output, so it would predict itself; "
                "remove it from inputs, and set output_lags to use its earlier values"
            )
        if count > 1:
            raise ValueError(f"{name} is listed {count} times; list each channel once")


def _check_size(count: int) -> None:
    if count == 0:
        raise ValueError("the dictionary has no terms; give inputs with a degree of 1 or more, lags or terms")
    if count > MOST_TERMS:
        raise ValueError(
            f"the dictionary would have {count:,} terms, and the limit is {MOST_TERMS:,}; "
            "lower the degree or the lags, or list the products that matter in terms"
        )


def _checked_scaling(
    scaling: Mapping[str, tuple[float, float]], channels: tuple[str, ...]
) -> dict[str, tuple[float, float]]:
    for name, (nominal, scale) in scaling.items():
        if name not in channels:
            raise ValueError(f"scaling names {name!r}, which is not an input or an output; remove it")
        if not (math.isfinite(nominal) and 0 < scale < math.inf):
            raise ValueError(
                f"{name} has nominal {nominal} and scale {scale}; give finite numbers, with the scale above 0"
            )
    return {name: (float(nominal), float(scale)) for name, (nominal, scale) in scaling.items()}


def _checked_angles(
    angles: Mapping[str, float], channels: tuple[str, ...], scaling: Collection[str]
) -> dict[str, float]:
    for name, turn in angles.items():
        if name not in channels:
            raise ValueError(f"angles names {name!r}, which is not an input or an output; remove it")
        if not 0 < turn < math.inf:
            raise ValueError(f"the angle {name} has a full turn of {turn}; give a number above 0, as 360")
        if name in scaling:
            raise ValueError(f"{name} is an angle, which is never scaled; remove its nominal and scale")
    return {name: float(turn) for name, turn in angles.items()}
