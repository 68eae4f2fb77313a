"""The faults. Each is a function of the site and a seeded random source, and strikes while samples flow."""

import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from app.worker.checkpoint.bookmark import BOOKMARK_KEY, Bookmark
from tests.faults.site import DELIVERY_TIMEOUT_S
from tests.faults.trapped_worker import CHECKPOINT_MOMENTS
from tests.support.kafka import wait_until

ROWS = 30
MOST_ROWS_A_FAULT = 4 * ROWS
LOAD_S = 1.0


@contextmanager
def under_load(site, random, seconds=LOAD_S):
    """The body begins at a random moment of a run of samples, among which is one bad record."""
    site.feed.put(random.choice(site.history.channels), random.choice(list(site.history.units)), b"{not json")
    site.dead_letters += 1
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(site.feed.live, ROWS, seconds)
        time.sleep(random.uniform(0, LOAD_S))
        yield
        sending.result()


def spare(site):
    return next(worker for worker in site.workers if not worker.process)


def restart_from_changelog(site):
    for worker in site.running:
        worker.kill()
        worker.wipe()
    site.workers[0].start()


def kill(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.start()


def kill_mid_checkpoint(site, random, moment=None):
    worker = random.choice(site.running)
    worker.set_trap(moment or random.choice(CHECKPOINT_MOMENTS), "SIGKILL")
    with under_load(site, random):
        assert worker.wait_for_exit() == -signal.SIGKILL, worker.log[-3000:]
        worker.start()


def kill_mid_recovery(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.set_trap("recovering", "SIGKILL")
        assert worker.start().wait_for_exit() == -signal.SIGKILL, worker.log[-3000:]
        worker.start()


def graceful_stop(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.stop()
        worker.start()


def wiped_directory(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.wipe()
        worker.start()


def stale_directory(site, random):
    """The data directory is put back from a backup, which was taken while it was being written."""
    worker, backup = random.choice(site.running), site.directory / "backup"
    with under_load(site, random):
        worker.freeze()
        shutil.copytree(worker.data_dir, backup)
        worker.thaw()
    site.settle()
    worker.wait_until_saved()
    with under_load(site, random):
        worker.kill()
        worker.wipe()
        backup.rename(worker.data_dir)
        worker.start()


def frozen_worker(site, random, moment=None):
    """It wakes with a checkpoint in hand, after another worker has taken its partitions further."""
    if len(site.running) == 1:
        spare(site).start()
        site.wait_until_shared()
    sleeper, heir = random.sample(site.running, 2)
    sleeper.set_trap(moment or random.choice(CHECKPOINT_MOMENTS), "SIGSTOP")
    with under_load(site, random):
        sleeper.wait_until_trapped()
    site.feed.live(ROWS)
    site.settle()
    heir.wait_until_saved()
    sleeper.thaw()
    site.wait_until_shared()
    check_changelog_never_goes_back(site)
    if random.random() < 0.5:
        restart_from_changelog(site)


def check_changelog_never_goes_back(site):
    for partition in range(site.partitions):
        marks = [record.value() for record in site.changelog(partition) if record.key() == BOOKMARK_KEY]
        progress = [sum(Bookmark.decode(mark, "").offsets.values()) for mark in marks]
        assert progress == sorted(progress), f"a stale checkpoint got into partition {partition}"


def scale_out_and_in(site, random):
    for worker in site.running[1:]:
        worker.stop()
    with under_load(site, random, seconds=5):
        spare(site).start()
        spare(site).start()
        site.wait_until_shared()
    with under_load(site, random, seconds=2):
        for worker in random.sample(site.running, 2):
            random.choice([worker.stop, worker.kill])()


def broker_restart(site, random):
    with under_load(site, random):
        random.choice([site.broker.stop, site.broker.kill])()
        site.broker.start()


def long_outage(site, random):
    """The broker dies with a worker's writes on their way, and stays away until they have timed out."""
    worker = random.choice(site.running)
    setbacks = worker.metric("setbacks_total")
    worker.set_trap(random.choice(["outputs-queued", "outputs-delivered", "transaction-open"]), "SIGSTOP")
    with under_load(site, random):
        worker.wait_until_trapped()
        site.broker.kill()
        worker.thaw()
        time.sleep(DELIVERY_TIMEOUT_S + 1)
        wait_until(lambda: worker.metric("setbacks_total") > setbacks, what="a write to time out")
        assert worker.request("/readyz")[0] == 503
        assert worker.request("/healthz")[0] == 200
        site.broker.start()


def compacted_changelog(site, random):
    def offsets():
        return [{record.offset() for record in site.changelog(number)} for number in range(site.partitions)]

    site.feed.live(ROWS)
    site.settle()
    for worker in site.running:
        worker.wait_until_saved()
    before = offsets()
    eager = {"segment.ms": 100, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 1000}
    site.configure_topic(site.plant.topics.state, eager)
    # Only a further write closes the open segment, and only a closed one is compacted.
    site.feed.live(2 * ROWS, seconds=2.5)
    wait_until(lambda: all(old - new for old, new in zip(before, offsets(), strict=True)), 120, "compaction")
    site.configure_topic(site.plant.topics.state, {"segment.ms": 60_000})
    with under_load(site, random):
        restart_from_changelog(site)


def slow_seek(site, random):
    worker = random.choice(site.running)
    worker.kill()
    site.feed.live(ROWS)
    worker.set_trap("seeking")
    worker.start().wait_until_trapped()
    site.feed.live(ROWS, LOAD_S)


def transactional_input(site, random):
    worker = random.choice(site.running)
    site.feed.transactional(ROWS)
    worker.kill()
    worker.start()
    site.feed.transactional(ROWS)


def lopsided_backlog(site, random):
    worker = random.choice(site.running)
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(site.feed.lopsided, MOST_ROWS_A_FAULT)
        time.sleep(random.uniform(0, 0.2))
        random.choice([worker.stop, worker.kill])()
        sending.result()
    worker.start()


def lost_group(site, random):
    group = f"{site.plant.kafka.prefix}.workers"
    for worker in site.running:
        worker.stop()
    site.feed.live(ROWS)
    wait_until(
        lambda: not site.admin.delete_consumer_groups([group])[group].exception(60), what="an empty group"
    )
    worker = site.workers[0].start().wait_until_ready()
    assert worker.metric("losses_total", kind="group") > 0


KINDS = (
    kill,
    kill_mid_checkpoint,
    kill_mid_recovery,
    graceful_stop,
    wiped_directory,
    stale_directory,
    frozen_worker,
    scale_out_and_in,
    broker_restart,
    long_outage,
    compacted_changelog,
    slow_seek,
    transactional_input,
    lopsided_backlog,
    lost_group,
)
