"""Quick least-squares fits that say which inputs and terms are worth a trial."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from app.init.excerpt import Design, Excerpt
from producers.historian.sheet import Floats

MOST_INPUTS = 30
FEWEST_LEVELS = 10  # for a curve to have a shape
LONGEST_DEAD_TIME = 30
MOST_PICKED = 8
PICKED_SHARE = 0.06  # of an output's remaining squared error that a term must remove


def standard(columns: Iterable[Floats]) -> Floats:
    """Columns of mean 0 and length 1, with 0 for a gap."""
    table = np.clip(np.column_stack(list(columns)), -1e100, 1e100)
    known = np.isfinite(table)
    table = np.where(known, table - np.nansum(table, axis=0) / known.sum(axis=0).clip(1), 0)
    unit_length: Floats = table / np.linalg.norm(table, axis=0).clip(1e-300)
    return unit_length


def gains(candidates: Floats, left: Floats) -> Floats:
    """[candidate, target]: the squared error that the one would remove from the other."""
    removed: Floats = (candidates.T @ left) ** 2 / ((candidates**2).sum(axis=0) + 1e-9)[:, None]
    return removed


def take(chosen: int, candidates: Floats, left: Floats) -> None:
    """Remove from both tables what this candidate explains."""
    direction = candidates[:, chosen] / max(float(np.linalg.norm(candidates[:, chosen])), 1e-9)
    for table in (left, candidates):
        table -= np.outer(direction, direction @ table)


def most_telling(inputs: dict[str, Floats], outputs: list[Floats], most: int = MOST_INPUTS) -> list[str]:
    """Inputs one by one, each time that which best explains what is left of the outputs and their steps."""
    # Slow signals all resemble one another; their steps from row to row do not.
    views = [
        (standard(map(view, inputs.values())), standard(map(view, outputs))) for view in (np.asarray, np.diff)
    ]
    chosen: list[int] = []
    for turn in range(min(most, len(inputs))):
        merits = gains(*views[turn % 2]).sum(axis=1)
        merits[chosen] = -1
        chosen.append(int(merits.argmax()))
        for view in views:
            take(chosen[-1], *view)
    return [name for index, name in enumerate(inputs) if index in chosen]


def curved_inputs(excerpt: Excerpt, most: int) -> list[str]:
    columns = {name: excerpt.column(name) for name in excerpt.inputs if name not in excerpt.angles}
    varied = {name: column for name, column in columns.items() if len(np.unique(column)) > FEWEST_LEVELS}
    if len(varied) <= most:
        return list(varied)
    return most_telling(varied, [excerpt.column(name) for name in excerpt.outputs], most)


def plain_columns(excerpt: Excerpt, design: Design) -> list[Floats]:
    """The design's channels and lags, with three bends for each curve."""
    columns = [excerpt.column(x, lag) for x in excerpt.inputs for lag in range(design.input_lags + 1)]
    columns += [excerpt.column(y, lag + 1) for y in excerpt.lagged for lag in range(design.output_lags)]
    curved = [excerpt.column(x) for x in design.curves if x in excerpt.inputs]
    return columns + [np.maximum(column, knot) for column in curved for knot in (-1, 0, 1)]


def explained_share(excerpt: Excerpt, design: Design) -> float:
    """Of the variance of the worst explained output, by one fit; the engine would follow a drift too."""
    columns, shares = plain_columns(excerpt, design), []
    for name in excerpt.outputs:
        measured = excerpt.column(name)
        rows = np.isfinite(measured)
        table, target = standard(column[rows] for column in columns), standard([measured[rows]])
        shares.append(float(np.sum((table @ np.linalg.lstsq(table, target, rcond=1e-8)[0]) ** 2)))
    return min(shares)


def promising_terms(excerpt: Excerpt, design: Design, *, with_products: bool) -> list[str]:
    """Dead times and products that would explain much of what the design's linear terms leave."""
    inputs = [name for name in excerpt.inputs if name not in excerpt.angles]
    outputs = [name for name in excerpt.outputs if name not in excerpt.angles]
    if not (inputs and outputs):
        return []
    known, now = plain_columns(excerpt, design), {name: excerpt.column(name) for name in inputs}
    lags = range(design.input_lags + 1, LONGEST_DEAD_TIME + 1)
    offered = {f"{x}[-{lag}]": excerpt.column(x, lag) for x in inputs for lag in lags}
    if with_products:
        offered |= {f"{a}*{b}": now[a] * now[b] for a, b in combinations(inputs, 2)}
    measured = [excerpt.column(name) for name in outputs]
    rows = np.isfinite(measured).any(axis=0) & (excerpt.steps >= excerpt.steps[0] + LONGEST_DEAD_TIME)
    # A term must be there whenever the model needs it, which a rare output's excerpt cannot show.
    offered = {name: c[rows] for name, c in offered.items() if np.isfinite(c[rows]).sum() > 0.7 * rows.sum()}
    if not offered or rows.sum() < 5 * len(known) + 100:
        return []
    basis = np.linalg.qr(standard(column[rows] for column in known))[0]
    candidates, left = standard(offered.values()), standard(column[rows] for column in measured)
    for table in (candidates, left):
        table -= basis @ (basis.T @ table)
    names, picked = list(offered), list[str]()
    while len(picked) < MOST_PICKED:
        shares = (gains(candidates, left) / ((left**2).sum(axis=0) + 1e-12)).max(axis=1)
        if shares.max() < max(PICKED_SHARE, 20 / rows.sum()):
            break
        picked.append(names[shares.argmax()])
        take(int(shares.argmax()), candidates, left)
    return picked
