"""The engine's stored formats, and the migrations between their versions."""

from typing import Any

import numpy as np

from brsl_engine.stored.container import Entries, Format


def _add_long_memory(header: Entries, arrays: Entries) -> None:
    """The long memory takes the dense filter's place. It starts from the rows kept, at the next review."""
    header["curves"] = []
    if not header["calibrated"] or header["settings"]["method"] == "paper":
        return
    header["blank"] = ["recall", "remembered", "records"]
    for name in ("memories", "sizes", "terms", "mean", "covariance", "scatter", "latest"):
        _take(arrays, f"dense.{name}")
    arrays["sparse.memories"] = arrays["sparse.memories"][:, 1:]
    loss = arrays["mixture.loss"][:, :-1]
    unused = np.full((len(loss), 2), 60.0)
    arrays["mixture.loss"] = np.hstack([loss - loss.min(1, keepdims=True), unused])
    level, spread = (arrays[f"operating.{name}"][-len(loss) :, None] for name in ("level", "spread"))
    arrays["regimes.shown"] = level + spread * [-3.0, 3.0]
    arrays["regimes.variance"] = arrays["mixture.variance"][:, None].repeat(5, 1)
    arrays["regimes.width"] = _take(arrays, "mixture.width")[:, None].repeat(5, 1)


def _take(arrays: Entries, name: str) -> Any:
    """Unlike `pop`, it names an entry that is missing."""
    array = arrays[name]
    del arrays[name]
    return array


LEARNER = Format("learner", (_add_long_memory,))
