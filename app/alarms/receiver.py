"""What a subscription needs of the place that alarms go to."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from app.alarms.ledger import Notice


class DeliveryError(Exception):
    """The receiver did not take it. The message holds no secret."""

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class Receiver(ABC):
    name: str
    """Safe to log."""

    @abstractmethod
    def wants(self, notice: Notice) -> bool: ...

    @abstractmethod
    def deliver(self, notice: Notice, partition: int, now_ms: int) -> None:
        """Raises DeliveryError, and is then called again with the same notice."""

    def for_conditions(self, group: str) -> "Receiver":
        """The same place, for a consumer group whose alarms stand until they clear."""
        return self

    def recall(self, notice: Notice, partition: int, delivered_ms: int) -> None:
        """Told of each notice that an earlier run delivered."""
        return

    def refresh(self, partitions: Collection[int], now_ms: int) -> None:
        """Called often, with the partitions that are fully recalled. Raises DeliveryError."""
        return

    def forget(self, partition: int) -> None:
        """Another instance takes over the partition."""
        return
