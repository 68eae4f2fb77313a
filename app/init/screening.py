"""Quick least-squares fits that say which inputs and terms are worth a trial."""

import numpy as np

from producers.historian.sheet import Floats

MOST_INPUTS = 30


def most_telling(inputs: dict[str, Floats], outputs: list[Floats]) -> list[str]:
    """Inputs one by one, each time that which best explains what is left of the outputs and their steps."""

    def standard(columns: list[Floats]) -> Floats:
        table = np.clip(np.column_stack(columns), -1e100, 1e100)
        known = np.isfinite(table)
        table = np.where(known, table - np.nansum(table, axis=0) / known.sum(axis=0).clip(1), 0)
        unit_length: Floats = table / np.linalg.norm(table, axis=0).clip(1e-300)
        return unit_length

    # Slow signals all resemble one another; their steps from row to row do not.
    views = [
        (standard([view(x) for x in inputs.values()]), standard([view(y) for y in outputs]))
        for view in (np.asarray, np.diff)
    ]
    chosen: list[int] = []
    for turn in range(min(MOST_INPUTS, len(inputs))):
        candidates, left = views[turn % 2]
        gains = ((candidates.T @ left) ** 2).sum(axis=1) / ((candidates**2).sum(axis=0) + 1e-9)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        for candidates, left in views:
            direction = candidates[:, chosen[-1]] / max(
                float(np.linalg.norm(candidates[:, chosen[-1]])), 1e-9
            )
            left -= np.outer(direction, direction @ left)
            candidates -= np.outer(direction, direction @ candidates)
    return [name for index, name in enumerate(inputs) if index in chosen]
