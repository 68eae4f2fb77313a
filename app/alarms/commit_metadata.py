"""The little that cannot be rebuilt from the topic. It is committed with the offset, as its metadata."""

from typing import Literal, Self

from pydantic import BaseModel, ValidationError

from topics.errors import RunError

# Brokers take 4,096 bytes of metadata by default.
MAX_HOLDUPS, MAX_REVIVED = 50, 100


class Versioned(BaseModel):
    version: int


class CommitMetadata(BaseModel):
    version: Literal[1] = 1
    since_ms: int
    """When the consumer group first read the partition."""
    holdups: list[tuple[int, int]] = []
    """(offset, time): no record from that offset on was delivered before that time."""
    revived: list[str] = []
    """Historical alarms that were delivered again as live."""

    @classmethod
    def read(cls, metadata: str | None, now_ms: int) -> Self:
        """Offsets set by Kafka's own tools carry no bookmark, and count as a first start."""
        try:
            version = Versioned.model_validate_json(metadata or "").version
            if version > 1:
                raise RunError("a newer brsl committed this consumer group's offsets; upgrade brsl")
            return cls.model_validate_json(metadata or "")
        except ValidationError:
            return cls(since_ms=now_ms)

    def delivered_ms(self, offset: int, published_ms: int) -> int:
        """When a record was delivered, to within the tolerance given to `note_delivery`."""
        return max([published_ms, *(at_ms for start, at_ms in self.holdups if start <= offset)])

    def note_delivery(self, offset: int, published_ms: int, now_ms: int, tolerance_ms: int) -> None:
        if now_ms - self.delivered_ms(offset, published_ms) > tolerance_ms:
            self.holdups = [*self.holdups, (offset, now_ms)][-MAX_HOLDUPS:]

    def note_revival(self, alarm_id: str) -> None:
        self.revived = [*self.revived, alarm_id][-MAX_REVIVED:]
