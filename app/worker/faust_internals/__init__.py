"""Every use of the private parts of Faust and aiokafka. tests/worker/test_faust_internals.py covers each."""

from app.worker.faust_internals.application import Application
from app.worker.faust_internals.consumer import Driver
from app.worker.faust_internals.rocksdb import PartitionStore

__all__ = ["Application", "Driver", "PartitionStore"]
