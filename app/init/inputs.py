"""Which tags serve as inputs, and why each of the others does not."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from app.init.leaks import leak_in
from app.init.profiles import Profile
from app.init.screening import MOST_INPUTS, most_telling
from producers.historian.counts import quoted
from producers.historian.sheet import Floats


def fault_of(profile: Profile, output: Profile, units: Sequence[str]) -> str | None:
    if not profile.samples:
        return "empty"
    if not profile.numbers:
        return "text or bad values only"
    if 2 * profile.numbers.total() < profile.samples:
        return "mostly text or bad values"
    if profile.is_constant:
        return f"constant at {profile.values.values[0]:g}"
    if profile.is_counter:
        return "a counter or a clock: it moves by the same step every time"
    if profile.is_totaliser:
        return "a totaliser: it keeps rising"
    if (present := sum(unit in profile.numbers for unit in units)) < 0.9 * len(units):
        return f"only {present} of the {len(units)} units have it"
    if units[0] not in profile.numbers:
        return f"the unit {quoted(units[0])} lacks it"
    if output.last_ts - profile.last_ts > max(
        (output.last_ts - output.first_ts) / 2, 100 * profile.longest_gap
    ):
        return "it stops before the middle of the data"
    return None


def leaking(columns: Mapping[str, Floats], inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    return {
        tag: f"{how} the output {quoted(output)}, so it would give the answer away"
        for tag in inputs
        for output in outputs
        if (how := leak_in(columns[tag], columns[output]))
    }


def needless(
    columns: Mapping[str, Floats], inputs: Sequence[str], outputs: Sequence[str], needed: Collection[str]
) -> dict[str, str]:
    """Twins, those that say least where there are too many, and those that are mostly missing."""
    left_out = {}
    measured = np.isfinite([columns[tag] for tag in outputs]).any(axis=0)
    kept = {columns[tag].tobytes(): tag for tag in (*needed, *outputs)}
    for tag in inputs:
        varies = len(np.unique(columns[tag])) > 2
        if varies and (twin := kept.setdefault(columns[tag].tobytes(), tag)) != tag:
            left_out[tag] = f"a copy of {quoted(twin)}"
    shares = {tag: np.isfinite(columns[tag][measured]).mean() for tag in inputs if tag not in left_out}
    if len(shares) > MOST_INPUTS:
        full = {tag: columns[tag] for tag, share in shares.items() if share >= max(shares.values()) / 2}
        telling = most_telling(full, [columns[tag] for tag in outputs])
        why = f"not among the {MOST_INPUTS} tags that say most about the outputs"
        left_out |= {tag: why for tag in full if tag not in telling}
    complete, enough = measured, max(shares.values(), default=0) * measured.sum() / 2
    for tag in sorted(shares.keys() - left_out.keys(), key=lambda tag: (-shares[tag], tag)):
        if (narrower := complete & np.isfinite(columns[tag])).sum() > enough:
            complete = narrower
        else:
            left_out[tag] = f"it has a value on only {shares[tag]:.0%} of the first rows"
    return {tag: why for tag, why in left_out.items() if tag not in needed}
