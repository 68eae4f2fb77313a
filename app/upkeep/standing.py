"""Keeping the conditions topic true to states that come and go: one raise for each, and one clear."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import orjson

from app.pipeline.condition_records import condition_record
from app.plant import Plant
from app.plant.blueprint import Blueprint
from app.upkeep.stored import OpenState
from app.upkeep.topic_access import PartitionReader, parsed, publisher_for
from brsl_engine.monitoring.detector import CLEARED, RAISED
from topics.records import cloud_event_headers, model_key, names_of

Json = dict[str, Any]
Episode = list[Json]
"""A condition's records, from its raise to its clear, if it has one."""
FIELDS = dict.fromkeys(("id", "model", "unit", "kind", "state", "channel", "summary"), str)
# Marks a record that a command made, and not a worker.
BY = "by"


def subject(record: Json) -> tuple[str, str]:
    return record["kind"], record["channel"]


class ConditionHistory:
    """One model and unit on the conditions topic, as a subscriber that drops repeats sees it."""

    def __init__(self, records: Iterable[Json] = ()) -> None:
        self.episodes: list[Episode] = []
        self.standing: dict[tuple[str, str], Episode] = {}
        self._seen: set[tuple[str, str]] = set()
        for record in records:
            self.add(record)

    def add(self, record: Json) -> None:
        if (record["id"], record["state"]) in self._seen:
            return
        self._seen.add((record["id"], record["state"]))
        if subject(record) not in self.standing:
            self.episodes.append(self.standing.setdefault(subject(record), []))
        self.standing[subject(record)].append(record)
        if record["state"] == CLEARED:
            del self.standing[subject(record)]

    def told_until(self, news: Json) -> Episode:
        """The raise and the updates, up to this one. Where Kafka has lost them, it is its own raise."""
        for episode in reversed(self.episodes):
            for place, record in enumerate(episode):
                if (record["id"], record["state"]) == (news["id"], news["state"]):
                    return [episode[0] | {"state": RAISED}, *episode[1 : place + 1]]
        return [news | {"state": RAISED}]

    def clears(self, command: str, ts: int, why: str, but: Iterable[tuple[str, str]] = ()) -> list[Json]:
        kept = set(but)
        return [
            self._made(episode[-1], command, ts)
            | {"state": CLEARED, "summary": f"{episode[-1]['channel']} is no longer watched: {why}"}
            for about, episode in self.standing.items()
            if about not in kept
        ]

    def to_match(self, wanted: list[Json], last_row_ts: int, *, retraced: bool) -> list[Json]:
        """What to publish so that just the `wanted` conditions stand.

        `retraced` if a worker is about to make the rows after `last_row_ts` again as they were. It then
        repeats their news, which subscribers drop, so that must be left as it is.
        """
        episodes = ConditionHistory(wanted).standing
        later = [about for about, each in self.standing.items() if retraced and each[0]["ts"] > last_row_ts]
        news = self.clears("import", last_row_ts, "its state was replaced", [*episodes, *later])
        latest = {subject(each[0]): each for each in self.episodes}
        for about in sorted((episodes.keys() | latest.keys()) - self.standing.keys()):
            episode, ended = episodes.get(about), latest.get(about, [])
            if episode and (episode[0]["id"], RAISED) not in self._seen:
                news += episode
                continue
            if retraced:
                # No row will undo a clear that a command made.
                was_cut_short = len(ended) > 1 and BY in ended[-1] and ended[-1]["ts"] > last_row_ts
                episode = ended[:-1] if was_cut_short else None
            if episode:
                news.append(self._made(episode[-1], "import", last_row_ts) | {"state": RAISED})
        return news

    def _made(self, like: Json, command: str, ts: int) -> Json:
        """It lies between rows, so its id is no worker's, and after all other news of its subject."""
        times = [each[-1]["ts"] for each in self.episodes if subject(each[0]) == subject(like)]
        ts = max([ts, *times]) + 1
        identity = f"{like['model']}/{like['unit']}/{ts}/{like['kind']}/{like['channel']}"
        return like | {"id": identity, "ts": ts, BY: command}


def read_histories(reader: PartitionReader, plant: Plant) -> defaultdict[bytes, ConditionHistory]:
    """By the key of the state."""
    histories: defaultdict[bytes, ConditionHistory] = defaultdict(ConditionHistory)
    for message in reader.whole(plant.topics.conditions) if plant.has_conditions else ():
        if record := parsed(message, ts=int, onset_ts=int, **FIELDS):
            histories[model_key(record["model"], record["unit"])].add(record)
    return histories


def standing_records(plant: Plant, state: OpenState) -> list[Json]:
    """The latest news of each condition that stands in a state."""
    model, unit = names_of(state.key)
    if model not in plant.models:
        return []
    return [condition_record(Blueprint(plant, model), unit, each) for each in state.standing]


def publish_conditions(plant: Plant, records: list[Json]) -> None:
    if records and plant.has_conditions:
        with publisher_for(plant.kafka, plant.topics.conditions) as publisher:
            for record in records:
                key, headers = record["unit"].encode(), cloud_event_headers(record)
                publisher.send(plant.topics.conditions, key, orjson.dumps(record), headers)
