"""The settings, in the form that compiled code takes."""

from typing import NamedTuple


class Rules(NamedTuple):
    """The paper's symbols are on the right."""

    window: int  # L
    forgetting: float  # xi
    support_limit: int  # s_max
    shared: bool
    full_noise: bool
    information_floor: float  # epsilon_J


class Shape(NamedTuple):
    terms: int
    outputs: int
    candidates: int  # C_max, or the whole dictionary if that is smaller
