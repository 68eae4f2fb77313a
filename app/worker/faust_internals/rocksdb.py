"""One partition of a Faust table's RocksDB store.

`table[key] = value` writes RocksDB before Kafka has the change, and needs a current event of the partition.
"""

import logging
import shutil
from collections.abc import Mapping
from typing import Any

import rocksdict

from topics.errors import RunError

log = logging.getLogger("brsl.state")


class PartitionStore:
    def __init__(self, table: Any, partition: int) -> None:
        self._store, self._partition = table.data, partition

    @property
    def _db(self) -> Any:
        return self._store._db_for_partition(self._partition)

    def open(self) -> None:
        """The changelog has everything, so a copy that cannot be read through is thrown away."""
        try:
            rows = self._db.iter()
            rows.seek_to_first()
            while rows.valid():
                rows.next()
            rows.status()
        except Exception as error:  # rocksdict raises nothing narrower.
            rows = None
            log.warning("partition %d: the local copy is damaged (%s); discarding it", self._partition, error)
            self.clear()

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._db.get(key)
        return value

    def stored_keys(self) -> set[bytes]:
        return set(self._db.keys()) - {self._store.offset_key}

    @property
    def offset(self) -> int | None:
        stored = self.get(self._store.offset_key)
        return None if stored is None else int(stored)

    def apply(self, changes: Mapping[bytes, bytes | None], offset: int | None) -> None:
        """Write the changes and their offset in the changelog, all or nothing."""
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in changes.items():
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        if offset is not None:
            batch.put(self._store.offset_key, b"%d" % offset)
        try:
            self._db.write(batch)
        except Exception as error:
            raise RunError(f"cannot write to the data directory ({error}); check its free space") from None

    def close(self) -> None:
        if (db := self._store._dbs.pop(self._partition, None)) is not None:
            db.close()

    def clear(self) -> None:
        self._store._dbs.pop(self._partition, None)
        path = self._store.partition_path(self._partition)
        if path.exists():
            # Without this file RocksDB trusts nothing that an interrupted removal leaves behind.
            (path / "CURRENT").unlink(missing_ok=True)
            shutil.rmtree(path)
