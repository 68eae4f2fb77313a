"""Historian exports, read as they are: one reader behind `init`, `backtest` and `replay`."""

from producers.historian.counts import Counts, Reject
from producers.historian.history import History
from producers.historian.read_options import ReadOptions
from producers.historian.reader import MissingTags, open_history, survey_history

__all__ = ["Counts", "History", "MissingTags", "ReadOptions", "Reject", "open_history", "survey_history"]
