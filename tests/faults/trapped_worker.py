"""`brsl worker`, with traps at moments that a signal from outside would rarely hit.

The file named by TRAP_FILE holds "MOMENT SIGNAL". At that moment the worker removes it and signals itself.
"""

import os
import signal
import sys
import threading
import time
from pathlib import Path

from app import cli

CHECKPOINT_MOMENTS = (
    "outputs-queued",
    "outputs-delivered",
    "transaction-open",
    "transaction-committed",
    "rocksdb-written",
)


def spring(moment):
    """True if a trap was set for this moment."""
    path = Path(os.environ["TRAP_FILE"])
    try:
        wanted, name = path.read_text().split()
        if wanted != moment:
            return False
        path.unlink()
    except FileNotFoundError:
        return False
    if name != "none":
        os.kill(os.getpid(), signal.Signals[name])
    return True


def wrap(owner, name):
    def replace(wrapper):
        original = getattr(owner, name)
        setattr(owner, name, lambda *args: wrapper(original, *args))

    return replace


def set_traps():
    from app.worker import partition, service
    from app.worker.checkpoint.bookmark import BOOKMARK_KEY
    from app.worker.checkpoint.changelog import Changelog
    from app.worker.faust_internals import PartitionStore
    from app.worker.faust_internals.consumer import RoundConsumer
    from app.worker.faust_internals.fetcher import Fetcher
    from app.worker.outputs import Outputs

    # So that rows come between a checkpoint's states, as they do on a plant with many more units.
    partition.STATES_IN_A_CHORE, service.CHORES_S = 1, 0.0
    thread, rounds_to_lose = threading.local(), []

    @wrap(Outputs, "send")
    async def _(send, outputs, outbox):
        await send(outputs, outbox)
        if outbox.predictions:
            spring("outputs-queued")

    @wrap(Changelog, "write")
    def _(write, *args):
        spring("outputs-delivered")
        thread.writing = True
        try:
            written = write(*args)
        finally:
            thread.writing = False
        spring("rocksdb-written")
        return written

    @wrap(Changelog, "_produce")
    def _(produce, changelog, key, *args):
        produce(changelog, key, *args)
        if key == BOOKMARK_KEY and Path(os.environ["TRAP_FILE"]).exists():
            changelog._producer.flush(5)
            spring("transaction-open")

    @wrap(PartitionStore, "apply")
    def _(apply, *args):
        spring("transaction-committed" if getattr(thread, "writing", False) else "recovering")
        apply(*args)

    @wrap(Fetcher, "_aim")
    def _(aim, reader, positions):
        if positions and spring("seeking"):
            time.sleep(1.5)
            rounds_to_lose.extend([True, True])
        return aim(reader, positions)

    @wrap(RoundConsumer, "_hand_over")
    async def _(hand_over, consumer, event):
        # After a slow seek, stock Faust throws away the records that were let in meanwhile.
        if not (
            any(part.records for part in event.fetch.slices.values())
            and rounds_to_lose
            and rounds_to_lose.pop()
        ):
            await hand_over(consumer, event)


if __name__ == "__main__":
    set_traps()
    sys.exit(cli.main())
