"""Change the states of a partition, whether or not a worker has it.

The editor takes the partition over as a new worker would. That bars the old owner's next checkpoint, which is
then asked for, so that the owner recovers from the changelog at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from app.upkeep.stored import StoredPartition
from app.upkeep.workers import Workers
from app.worker.checkpoint.changelog import Changelog
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from app.worker.faust_internals import PartitionStore
from topics.admin import warn
from topics.errors import RunError, UserError

TIMEOUT_S = 60.0
ATTEMPTS = 4


@dataclass(frozen=True)
class Edit:
    states: dict[bytes, bytes | None]
    """None deletes one."""
    offsets: dict[str, int]


class MemoryStore(PartitionStore):
    """In place of a worker's local copy."""

    def __init__(self, partition: StoredPartition) -> None:
        self._held = partition

    def open(self) -> None:
        pass

    def get(self, key: bytes) -> bytes | None:
        return self._held.records.get(key)

    def stored_keys(self) -> set[bytes]:
        return set(self._held.records)

    @property
    def offset(self) -> None:
        return None

    def apply(self, changes: Mapping[bytes, bytes | None], offset: int | None) -> None:
        self._held.apply(changes.items())

    def close(self) -> None:
        pass

    def clear(self) -> None:
        self._held.records.clear()


def check_layout(partition: StoredPartition, deployment: Deployment) -> None:
    if partition.bookmark and partition.bookmark.partitions != deployment.partitions:
        raise UserError(
            f"the states in {deployment.plant.topics.state} were made with {partition.bookmark.partitions} "
            f"partitions, and the topics now have {deployment.partitions}. Export them, and import them "
            "under a new prefix."
        )


class Editor:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._workers = Workers(deployment)
        self._requests: dict[int, int] = {}
        try:
            self.topic_ids = deployment.survey().topic_ids
        except Setback as setback:
            raise RunError(f"{setback}.") from None

    def begin(self) -> None:
        """So that what workers hold in memory is seen, and little is done twice."""
        if not self._workers.checkpoint(range(self._deployment.partitions)):
            raise RunError(
                "workers run, but do not answer, so nothing was changed. Wait until /readyz is 200 on all "
                "of them, or stop them and let their session time out."
            )

    def edit(self, number: int, plan: Callable[[StoredPartition], Edit]) -> None:
        """All or nothing. `plan` is called again if a worker takes the partition back in between."""
        for attempts_left in reversed(range(ATTEMPTS)):
            partition = StoredPartition(number)
            changelog = Changelog(self._deployment, number, MemoryStore(partition), TIMEOUT_S)
            try:
                partition.bookmark = changelog.recover().bookmark
                edit = plan(partition)
                # Those of topics that this plant file does not read are kept, as are their offsets.
                earlier_ids = partition.bookmark.topic_ids if partition.bookmark else {}
                changelog.write(edit.states, edit.offsets, earlier_ids | self.topic_ids)
                break
            except Setback as setback:
                if not attempts_left:
                    raise RunError(f"partition {number}: {setback}.") from None
            finally:
                changelog.close()
        self._requests |= self._workers.request_checkpoints([number])

    def finish(self) -> None:
        if not self._workers.wait_for(self._requests):
            warn("a worker has yet to take up the change, and will at its next checkpoint")
