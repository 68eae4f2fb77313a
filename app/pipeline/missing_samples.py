"""A gateway's word that a sensor has gone bad, which may carry the time of its last good value."""

import math
from collections.abc import Sequence

from app.pipeline.running import Route, Running
from app.rows.sample_queue import ALREADY_IN_STATE, CONFLICT, LATE, REPEATED


def add_bad_sample(
    route: Route, beside: Sequence[Route], ts: int, offset: int, clock_ms: int, altered: set[Running]
) -> str | None:
    """Queue a missing value, or say why not. `beside` are the unit's routes from the same topic."""
    queue = route.queue
    reason = queue.add(ts, math.nan, offset)
    is_last = ts + queue.shift_ms == queue.latest_ts
    read_again = reason == ALREADY_IN_STATE and is_last and queue.used_values
    if reason != CONFLICT and not (read_again and not math.isnan(queue.used_values[-1])):
        return reason
    if not is_last:
        return REPEATED
    # The sensor died after its last value, and about when the records ahead of this one were sent.
    heard = [each.queue.reached_ts - each.queue.shift_ms for each in beside if each.running is route.running]
    reason = queue.add(max(ts + 1, min(max(heard), clock_ms)), math.nan, offset)
    if reason != LATE:
        return reason
    altered.add(route.running)  # its row has closed, but the hold ends all the same
    return None
