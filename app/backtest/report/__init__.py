"""The backtest's report: one self-contained file with the plant page's views."""

from app.backtest.report.report import Report

__all__ = ["Report"]
