"""Bayesian recursive sparse learning: small, readable equations that follow a stream of rows.

`__all__` is the whole public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from brsl_engine.algorithm1.bound import error_bound
from brsl_engine.monitoring.detector import Condition, Detector, MovedTerm
from brsl_engine.results import (
    CALIBRATING,
    MISSING_INPUT,
    OK,
    Change,
    Coefficient,
    Equation,
    OutputEquation,
    Prediction,
    Steps,
)
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.late_results import LateResult
from brsl_engine.stored.container import NewerFormatError
from brsl_engine.terms.dictionary import Dictionary

if TYPE_CHECKING:
    from brsl_engine.learner import Learner
    from brsl_engine.model import Model
    from brsl_engine.monitoring.monitor import Monitor

__all__ = [
    "CALIBRATING",
    "MISSING_INPUT",
    "OK",
    "Change",
    "Coefficient",
    "Condition",
    "Detector",
    "Dictionary",
    "Equation",
    "LateResult",
    "Learner",
    "Model",
    "Monitor",
    "MovedTerm",
    "NewerFormatError",
    "OutputEquation",
    "Prediction",
    "Settings",
    "Steps",
    "error_bound",
]

# These import Numba, which is slow to load and is not needed to check a dictionary or settings.
_LAZY_MODULES = {"Learner": "learner", "Model": "model", "Monitor": "monitoring.monitor"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
