"""Every use of the private parts of Faust and aiokafka.

In tests/worker, test_faust_internals.py and test_hung_broker.py cover each.
"""

from app.worker.faust_internals.application import Application
from app.worker.faust_internals.consumer import Driver
from app.worker.faust_internals.rocksdb import PartitionStore

__all__ = ["Application", "Driver", "PartitionStore"]
