"""Lags, and outputs that are measured late or rarely."""
