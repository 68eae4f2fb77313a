"""Compiling, and the small pieces of arithmetic that several parts use."""
