"""The candidate terms of a model: monomials of the inputs, lags, and the user's physical terms."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brsl_engine.terms.expression import MOST_LAGS, NAME, Apply, Node, Read, identity, parse_term, reads_of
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
    ) -> None:
        self.inputs, self.outputs = _texts("inputs", inputs), _texts("outputs", outputs)
        typed = _texts("terms", terms)
        _check_channels(self.inputs, self.outputs)
        degree = _count("degree", int(not typed) if degree is None else degree, HIGHEST_DEGREE)
        input_lags = _count("input_lags", input_lags, MOST_LAGS)
        output_lags = _count("output_lags", output_lags, MOST_LAGS)
        self.scaling = _checked_scaling(scaling or {}, self.inputs + self.outputs)
        self._definition = {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "degree": degree,
            "input_lags": input_lags,
            "output_lags": output_lags,
            "terms": typed,
            "scaling": self.scaling,
        }

        monomials = math.comb(len(self.inputs) + degree, degree) - 1
        lags = len(self.inputs) * input_lags + len(self.outputs) * output_lags
        _check_size(max(monomials + lags, len(typed)))
        generated = [
            *_monomials(self.inputs, degree),
            *_lags(self.inputs, input_lags),
            *_lags(self.outputs, output_lags),
        ]
        given: dict[Hashable, tuple[str, Node]] = {}
        for text in typed:
            node = parse_term(text, self.inputs, self.outputs)
            given.setdefault(identity(node), ("".join(text.split()), node))
        chosen = {identity(node): (name, node) for name, node in generated} | given
        _check_size(len(chosen))

        self.names = tuple(name for name, _ in chosen.values())
        self._trees = tuple(node for _, node in chosen.values())
        self.reads: frozenset[tuple[str, int]] = frozenset().union(*map(reads_of, self._trees))
        self.max_lag = max(lag for _, lag in self.reads)
        self._program = compile_terms(self._trees, self.inputs + self.outputs, self.scaling)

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
        return self.inputs, self.outputs, self.names, self._program.tobytes()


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


def _monomials(inputs: tuple[str, ...], degree: int) -> Iterator[tuple[str, Node]]:
    for order in range(1, degree + 1):
        for choice in combinations_with_replacement(inputs, order):
            powers = Counter(choice).items()
            factors: list[Node] = [Read(channel, 0) for channel in choice]
            name = "*".join(channel if power == 1 else f"{channel}^{power}" for channel, power in powers)
            yield name, reduce(lambda left, right: Apply("*", left, right), factors)


def _lags(channels: tuple[str, ...], most: int) -> Iterator[tuple[str, Node]]:
    return ((f"{name}[-{lag}]", Read(name, lag)) for name in channels for lag in range(1, most + 1))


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
