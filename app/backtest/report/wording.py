"""Numbers and lists as the verdict says them."""

from collections.abc import Iterable

MOST_NAMED = 5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: Iterable[str], between: str = ", ") -> str:
    named = list(dict.fromkeys(items))
    more = len(named) - MOST_NAMED
    return between.join(named[:MOST_NAMED] + [f"and {more:,} more"] * (more > 0))


def percent_span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    low, high = f"{ordered[0]:.0%}", f"{ordered[-1]:.0%}"
    return low if low == high else f"{low} to {high}"
