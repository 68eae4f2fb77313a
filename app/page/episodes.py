"""A unit's condition records, as episodes that run from a raise to its clear."""

from collections.abc import Iterable, Sequence

from app.page.views import Concern, Json, moment
from brsl_engine.monitoring.detector import CLEARED, CONDITION_KINDS, CONDITION_STATES

MAX_RECORDS = 300
LISTED_STANDING, LISTED_CLEARED = 200, 20


def condition_view(record: Json) -> Json:
    """A record of another shape must fail here, and not later in every view."""
    if record["kind"] not in CONDITION_KINDS or record["state"] not in CONDITION_STATES:
        raise ValueError("not a condition")
    return {
        **{name: str(record[name]) for name in ("kind", "state", "channel", "summary")},
        **{name: moment(record[name]) for name in ("ts", "onset_ts")},
        "terms": [
            {"term": str(each["term"]), "baseline": float(each["baseline"]), "now": float(each["now"])}
            for each in record.get("terms") or ()
        ],
    }


def episodes_of(conditions: Iterable[Json]) -> list[Json]:
    """Of views, in the order of their publication. An episode has the words of its latest update."""
    episodes, standing = [], dict[tuple[str, str], Json]()
    for condition in conditions:
        key = condition["kind"], condition["channel"]
        if condition["state"] == CLEARED:
            standing.pop(key, {})["cleared_ts"] = condition["ts"]
            continue
        if key not in standing:
            standing[key] = {"ts": condition["ts"], "cleared_ts": None}
            episodes.append(standing[key])
        standing[key] |= {name: value for name, value in condition.items() if name not in ("ts", "state")}
    return episodes


def standing_concerns(episodes: Sequence[Json]) -> list[Concern]:
    standing = [each for each in reversed(episodes) if each["cleared_ts"] is None]
    return [Concern(each["kind"], each["summary"], each["channel"], each["ts"]) for each in standing]


def alarm_list(units: Iterable[tuple[str, str, Sequence[Json]]], silences: Sequence[Json] = ()) -> Json:
    """`units` are each model's and unit's episodes. The newest come first, and silent units last."""
    named = [each | {"model": model, "unit": unit} for model, unit, episodes in units for each in episodes]
    standing = sorted((each for each in named if each["cleared_ts"] is None), key=lambda each: -each["ts"])
    cleared = [each for each in named if each["cleared_ts"] is not None]
    cleared.sort(key=lambda each: -each["cleared_ts"])
    return {
        "standing": [*standing, *silences][:LISTED_STANDING],
        "count": len(standing) + len(silences),
        "cleared": cleared[:LISTED_CLEARED],
    }


class ConditionLog:
    """Takes one unit's records in any order, any number of times."""

    def __init__(self) -> None:
        self._records: dict[tuple[str, str, int, str], tuple[int, Json]] = {}
        self._episodes: list[Json] | None = None

    def add(self, condition: Json, offset: int) -> None:
        key = condition["kind"], condition["channel"], condition["ts"], condition["state"]
        # A repeat must not put an old raise after its clear.
        if key not in self._records or offset < self._records[key][0]:
            self._records[key], self._episodes = (offset, condition), None
        if len(self._records) > 2 * MAX_RECORDS:
            keys = sorted(self._records, key=lambda key: self._records[key][0])
            latest_of_each = {key[:2]: key for key in keys}.values()
            self._records = {key: self._records[key] for key in (*latest_of_each, *keys[-MAX_RECORDS:])}

    @property
    def episodes(self) -> list[Json]:
        if self._episodes is None:
            in_order = sorted(self._records.values(), key=lambda pair: pair[0])
            self._episodes = episodes_of(condition for _, condition in in_order)
        return self._episodes
