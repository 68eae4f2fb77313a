"""Conditions of a plant, and the detectors that raise them."""
