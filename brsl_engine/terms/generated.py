"""The terms that a dictionary makes by itself, each as its name and its tree."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import reduce
from itertools import combinations_with_replacement

from brsl_engine.terms.expression import Apply, Node, Read

Term = tuple[str, Node]


def monomials(inputs: tuple[str, ...], degree: int, angles: Collection[str]) -> Iterator[Term]:
    factors = dict(factor for name in inputs for factor in _factors(Read(name, 0), angles))
    for order in range(1, degree + 1):
        for choice in combinations_with_replacement(factors, order):
            powers = Counter(choice).items()
            if any(power > 1 and factor.startswith("cos(") for factor, power in powers):
                continue  # cos^2 is 1 - sin^2
            name = "*".join(factor if power == 1 else f"{factor}^{power}" for factor, power in powers)
            yield name, reduce(lambda left, right: Apply("*", left, right), (factors[f] for f in choice))


def lags(channels: tuple[str, ...], most: int, angles: Collection[str]) -> Iterator[Term]:
    for name in channels:
        for lag in range(1, most + 1):
            yield from _factors(Read(name, lag), angles)


def angle_differences(
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
    input_lags: int,
    output_lags: int,
    angles: Mapping[str, float],
) -> Iterator[Term]:
    """What an angle's dynamics are made of: how far it is from another angle, and how far each has moved."""
    for output in filter(angles.__contains__, outputs):
        pairs = [(Read(output, 1), Read(output, lag)) for lag in range(2, output_lags + 1)]
        for name in inputs:
            if angles.get(name) == angles[output]:
                pairs += [(Read(name, 0), Read(name, lag)) for lag in range(1, input_lags + 1)]
                pairs += [(Read(name, 0), Read(output, 1))] if output_lags else []
        for left, right in pairs:
            yield f"sin({_spelt(left)}-{_spelt(right)})", Apply("sin", Apply("-", left, right))


def references(
    inputs: tuple[str, ...], outputs: tuple[str, ...], reads: Collection[Read], angles: Mapping[str, float]
) -> Iterator[tuple[str, Read]]:
    """The angles, as they are, that an output which is an angle may follow; the shortest lags first."""
    turns = {angles[name] for name in outputs if name in angles}
    for read in sorted({*reads, *(Read(name, 0) for name in inputs)}, key=lambda read: read[::-1]):
        if angles.get(read.channel) in turns:
            yield _spelt(read), read


def _factors(read: Read, angles: Collection[str]) -> list[Term]:
    if read.channel not in angles:
        return [(_spelt(read), read)]
    return [(f"{function}({_spelt(read)})", Apply(function, read)) for function in ("sin", "cos")]


def _spelt(read: Read) -> str:
    return f"{read.channel}[-{read.lag}]" if read.lag else read.channel
