"""How far each input topic of one partition has been read, and what to say when Kafka has lost some of it."""

import logging
from dataclasses import dataclass

from app.worker.checkpoint.changelog import Recovered
from app.worker.deployment import NO_TOPIC_ID, Deployment, Survey
from app.worker.fetch import Slice
from app.worker.tally import Tally
from topics.errors import UserError
from topics.records import Outgoing, dead_letter
from topics.samples import BadRecord

log = logging.getLogger("brsl.partition")


@dataclass(slots=True)
class Cursor:
    position: int = 0
    placed: bool = False
    """False until the topic is first read: it may then begin anywhere with nothing lost."""
    last_record: int | None = None
    log_end: int = 0


class Cursors:
    def __init__(
        self,
        deployment: Deployment,
        partition: int,
        recovered: Recovered,
        survey: Survey,
        tally: Tally,
    ) -> None:
        self._partition, self._tally = partition, tally
        self._channels = {topic: channel for channel, topic in deployment.plant.sample_topics.items()}
        self.by_topic = {topic: Cursor() for topic in deployment.inputs}
        self.topic_ids = topic_ids = dict(survey.topic_ids)
        self._missing = set(survey.missing)
        self.caught_up_at: dict[str, float] = {}
        self.dead_letters: list[Outgoing] = []
        self._check(deployment, recovered)
        if bookmark := recovered.bookmark:
            for topic in self.by_topic.keys() & bookmark.offsets.keys():
                then, now = bookmark.topic_ids.get(topic), topic_ids.get(topic)
                then = None if then == NO_TOPIC_ID else then
                if then and now and then != now:
                    self._lose("topic", f"{topic} was deleted and made anew; reading it from its beginning")
                else:
                    self.by_topic[topic] = Cursor(bookmark.offsets[topic], placed=True)
                    if then and not now:
                        # It is gone for the moment, and its successor must not inherit the offset.
                        self.topic_ids[topic] = then

    def _check(self, deployment: Deployment, recovered: Recovered) -> None:
        bookmark, state = recovered.bookmark, deployment.plant.topics.state
        if bookmark is None:
            if recovered.group_has_offsets or recovered.states:
                self._lose(
                    "state", f"{state} has lost its checkpoint; starting again from the oldest samples"
                )
        elif bookmark.partitions != deployment.partitions:
            raise UserError(
                f"the states in {state} were made with {bookmark.partitions} partitions, and the topics "
                f"now have {deployment.partitions}, which parts units from their states. "
                "They were left untouched. Use a new prefix, and take them along with `brsl state export` "
                "and `brsl state import`."
            )
        elif recovered.states < bookmark.states:
            lost = f"{bookmark.states - recovered.states} of {bookmark.states}"
            self._lose("state", f"{state} has lost {lost} states; those units will calibrate again")
        elif bookmark.offsets and not recovered.group_has_offsets:
            self._tally.losses["group"] += 1
            log.warning(
                "partition %d: the group %s has no offsets; nothing is lost, as the checkpoint has them",
                self._partition,
                deployment.group,
            )

    def made_anew(self, topic_ids: dict[str, str]) -> list[str]:
        """Topics that are no longer those being read. One that had no id so far is given it."""
        for topic in topic_ids.keys() - self.topic_ids.keys() - self._missing:
            self.topic_ids[topic] = topic_ids[topic]
        return [topic for topic, identity in topic_ids.items() if self.topic_ids.get(topic) != identity]

    def _lose(self, kind: str, message: str) -> None:
        self._tally.losses[kind] += 1
        log.error("partition %d: %s", self._partition, message)

    def accept(self, topic: str, part: Slice) -> bool:
        """Move past the slice. False if it does not begin where reading stands, and must not be used."""
        cursor = self.by_topic[topic]
        if part.start != cursor.position:
            return False
        if part.moved_to is not None:
            self._jump(topic, cursor, part.moved_to)
            return True
        cursor.position = part.end
        if part.records:
            cursor.last_record = part.records[-1].offset
        if part.log_end is not None:
            cursor.log_end, cursor.placed = part.log_end, True
        if part.caught_up_at is not None:
            self.caught_up_at[topic] = part.caught_up_at
        for offset, why in part.unreadable:
            self._bury(topic, offset, BadRecord("unreadable", f"a batch cannot be unpacked, {why}"))
        return True

    def _jump(self, topic: str, cursor: Cursor, first: int) -> None:
        if cursor.placed and first != cursor.position:
            detail = (
                f"offsets {cursor.position} to {first - 1} of {topic} were deleted before they were read; "
                "raise the topic's retention, or add workers"
                if first > cursor.position
                else f"{topic} now ends before offset {cursor.position}, so it was cut short or made anew; "
                "reading it from its beginning"
            )
            self._lose("offsets", detail)
            self._bury(topic, cursor.position, BadRecord("offsets-lost", detail))
        cursor.position = first

    def _bury(self, topic: str, offset: int, problem: BadRecord) -> None:
        source = {"topic": topic, "partition": self._partition, "offset": offset}
        self.dead_letters.append(dead_letter(problem, source, None, channel=self._channels.get(topic)))
        self._tally.stats.dead_letters[problem.reason] += 1
        self._tally.stats.letter_log.note(problem, None, self._channels.get(topic))

    def resume_offsets(self, resume: dict[str, int]) -> dict[str, int]:
        """The pipeline's offsets; where no sample waits, moved on past any transaction markers."""
        offsets = {}
        for topic, cursor in self.by_topic.items():
            if cursor.last_record is not None and resume[topic] <= cursor.last_record:
                offsets[topic] = resume[topic]
            elif cursor.placed:
                offsets[topic] = cursor.position
        return offsets

    @property
    def lag(self) -> int:
        return sum(max(0, cursor.log_end - cursor.position) for cursor in self.by_topic.values())
