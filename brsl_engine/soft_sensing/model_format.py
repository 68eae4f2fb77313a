"""A model's stored format, and the migrations between its versions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brsl_engine.stored.container import Entries, Format

TRACK_FIELDS_IN_1 = 20


def _from_version_1(header: Entries, arrays: Entries) -> None:
    header |= {"ranges": {}, "signed_from": None, "left_out": [], "estimates": False, "succession": None}
    header["blind_runs"] = False
    tracks = arrays["tracks"].reshape(-1, TRACK_FIELDS_IN_1)
    arrays["tracks"] = np.pad(tracks, ((0, 0), (0, 1))).ravel()  # no output was an angle


MODEL = Format("model", (_from_version_1,))


def like_stored(blanks: Mapping[str, NDArray[Any]], arrays: Mapping[str, NDArray[Any]]) -> list[NDArray[Any]]:
    """The stored array for each of `blanks`, which it must match: compiled code checks no bounds."""
    for name, blank in blanks.items():
        if (arrays[name].shape, arrays[name].dtype) != (blank.shape, blank.dtype):
            raise ValueError(f"the saved model's {name!r} does not fit its dictionary; use another copy")
    return [arrays[name] for name in blanks]
