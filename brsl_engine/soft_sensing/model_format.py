"""A model's stored format, and the migrations between its versions."""

import numpy as np

from brsl_engine.stored.container import Entries, Format

TRACK_FIELDS_IN_1 = 20


def _add_angles_ranges_and_absences(header: Entries, arrays: Entries) -> None:
    header |= {"ranges": {}, "signed_from": None, "left_out": [], "estimates": False, "succession": None}
    tracks = arrays["tracks"].reshape(-1, TRACK_FIELDS_IN_1)
    arrays["tracks"] = np.pad(tracks, ((0, 0), (0, 1))).ravel()  # no output was an angle


MODEL = Format("model", (_add_angles_ranges_and_absences,))
