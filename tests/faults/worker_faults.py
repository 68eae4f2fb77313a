"""Faults of the workers, their directories, their group and their input."""

import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import KafkaError

from tests.faults.load import LOAD_S, ROWS, loads, under_load
from tests.faults.trapped_worker import CHECKPOINT_MOMENTS
from tests.support.kafka import wait_until


def spare(site):
    return next(worker for worker in site.workers if not worker.process)


@loads(1)
def kill(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.start()


@loads(1)
def kill_mid_checkpoint(site, random, moment=None):
    worker = random.choice(site.running)
    worker.set_trap(moment or random.choice(CHECKPOINT_MOMENTS), "SIGKILL")
    with under_load(site, random):
        assert worker.wait_for_exit() == -signal.SIGKILL, worker.log[-3000:]
        worker.start()


@loads(1)
def kill_mid_recovery(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.set_trap("recovering", "SIGKILL")
        assert worker.start().wait_for_exit() == -signal.SIGKILL, worker.log[-3000:]
        worker.start()


@loads(1)
def graceful_stop(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.stop()
        worker.start()


@loads(1)
def wiped_directory(site, random):
    worker = random.choice(site.running)
    with under_load(site, random):
        worker.kill()
        worker.wipe()
        worker.start()


@loads(2)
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


@loads(2)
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
    site.check_changelog_never_goes_back()
    if random.random() < 0.5:
        site.restart_from_changelog()


@loads(2)
def scale_out_and_in(site, random):
    for worker in site.running[1:]:
        worker.stop()
    with under_load(site, random, seconds=4 * LOAD_S):
        spare(site).start()
        spare(site).start()
        site.wait_until_shared()
    with under_load(site, random, seconds=2 * LOAD_S):
        for worker in random.sample(site.running, 2):
            random.choice([worker.stop, worker.kill])()


@loads(4)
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
    site.feed.live(2 * ROWS, seconds=2.5 * LOAD_S)
    wait_until(lambda: all(old - new for old, new in zip(before, offsets(), strict=True)), 120, "compaction")
    site.configure_topic(site.plant.topics.state, {"segment.ms": 60_000, "delete.retention.ms": 60_000})
    with under_load(site, random):
        site.restart_from_changelog()


@loads(2)
def slow_seek(site, random):
    worker = random.choice(site.running)
    worker.kill()
    site.feed.live(ROWS)
    worker.set_trap("seeking")
    worker.start().wait_until_trapped()
    site.feed.live(ROWS, LOAD_S)


@loads(2)
def transactional_input(site, random):
    worker = random.choice(site.running)
    site.feed.transactional(ROWS)
    worker.kill()
    worker.start()
    site.feed.transactional(ROWS)


@loads(4)
def lopsided_backlog(site, random):
    worker = random.choice(site.running)
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(site.feed.lopsided, 4 * ROWS)
        time.sleep(random.uniform(0, 0.2))
        random.choice([worker.stop, worker.kill])()
        sending.result()
    worker.start()


@loads(1)
def lost_group(site, random):
    group = f"{site.plant.kafka.prefix}.workers"
    for worker in site.running:
        worker.stop()
    site.feed.live(ROWS)

    def is_deleted():
        # A coordinator that is deposed meanwhile reports a failure, though the deletion stands.
        failure = site.admin.delete_consumer_groups([group])[group].exception(60)
        return not failure or failure.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND

    wait_until(is_deleted, what="an empty group")
    worker = site.workers[0].start().wait_until_ready()
    assert worker.metric("losses_total", kind="group") > 0
