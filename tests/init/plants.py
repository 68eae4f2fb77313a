"""Made-up signals, and files of them."""

from datetime import timedelta

import numpy as np

from tests.files.exports import START


def table(columns, gap=timedelta(minutes=1)):
    """A wide file; NaN makes an empty cell."""
    rows = zip(*columns.values(), strict=True)
    cells = [",".join("" if cell != cell else str(cell) for cell in row) for row in rows]
    return [",".join(["time", *columns]), *(f"{START + n * gap},{row}" for n, row in enumerate(cells))]


def noise(seed, rows=900):
    return np.random.default_rng(seed).normal(size=rows)


def rmse(records, output):
    cells = [record["outputs"][output] for record in records]
    return np.sqrt(
        np.mean([(c["measured"] - c["predicted"]) ** 2 for c in cells if c["measured"] is not None])
    )


def wander(seed, rows=900, memory=0.9):
    """A slow signal of spread 1."""
    weights = memory ** np.arange(100)
    return np.convolve(noise(seed, rows + 99), weights / np.linalg.norm(weights), "valid")
