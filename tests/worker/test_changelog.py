"""The changelog's fencing and recovery, on a real broker and a real Faust table."""

import asyncio
import random
import re
import time

import pytest

from app.pipeline.reminders import REMINDER_KEY
from app.plant.limits import MAX_STATE_BYTES, PART_BYTES
from app.worker.checkpoint.bookmark import BOOKMARK_KEY
from app.worker.checkpoint.changelog import Changelog
from app.worker.deployment import Deployment
from app.worker.failures import Setback
from tests.support.kafka import wait_until
from tests.worker.faust_app import new_application
from topics.publisher import Publisher

OFFSETS = {"samples": 7}


def recovered(changelog):
    """A new topic is listed a moment before it has a leader, as is a new group. A worker tries again too."""
    try:
        return changelog.recover()
    except Setback as setback:
        if not re.search("Not leader|Not coordinator", str(setback)):
            raise
        return None


@pytest.fixture
def owner(site, tmp_path):
    """Makes a recovered owner of partition 0, on the data directory of that name."""
    deployment, loop, owners = Deployment(site.plant, site.partitions), asyncio.new_event_loop(), []

    def make(name):
        store = loop.run_until_complete(new_application(None, deployment, tmp_path / name)).store(0)
        owners.append(Changelog(deployment, 0, store, timeout_s=30))
        return owners[-1], wait_until(lambda: recovered(owners[-1])), store

    yield make
    for changelog in owners:
        changelog.close()
    loop.close()


def test_a_fenced_owner_writes_neither_to_the_changelog_nor_to_rocksdb(owner, capfd):
    zombie, _, zombie_store = owner("zombie")
    zombie.write({b"m/u": b"first"}, OFFSETS, {})
    heir, recovered, heir_store = owner("heir")
    assert (heir_store.get(b"m/u"), recovered.bookmark.offsets) == (b"first", OFFSETS)
    heir.write({b"m/u": b"second"}, OFFSETS, {})
    with pytest.raises(Setback):
        zombie.write({b"m/u": b"stale"}, OFFSETS, {})
    assert zombie_store.get(b"m/u") == b"first"
    assert "FATAL" not in capfd.readouterr().err, "a line of librdkafka's would break a JSON log"
    assert owner("third")[2].get(b"m/u") == b"second"


@pytest.mark.parametrize("served_in", ["write", "close"])
def test_a_fencing_that_comes_with_delivery_reports_is_only_a_setback(owner, served_in, monkeypatch):
    zombie, _, store = owner("zombie")
    zombie.write({b"m/u": b"first"}, OFFSETS, {})
    produce, closed = zombie._produce, []

    def fenced_midway(key, *arguments):
        produce(key, *arguments)
        if key == b"m/u":
            zombie._producer.flush(30)
            owner("heir")
        elif key == BOOKMARK_KEY:
            time.sleep(1)  # so that the refusal and the reports wait together
            if served_in == "write":
                zombie._producer.flush(30)

    monkeypatch.setattr(zombie, "_produce", fenced_midway)
    with pytest.raises(Setback):
        zombie.write({b"m/u": b"stale", b"m/v": b"stale"}, OFFSETS, {})
    with monkeypatch.context() as watching:
        watching.setattr(store, "close", lambda: closed.append(True))
        zombie.close()
    assert (closed, store.get(b"m/u")) == ([True], b"first")


def test_a_reminder_that_was_never_stored_can_be_deleted(owner):
    reminder = REMINDER_KEY + b"m/u"
    first, _, own_store = owner("first")
    first.write({b"m/u": b"state", reminder: None}, OFFSETS, {})
    _, found, heirs_store = owner("heir")
    assert found.states == 1
    for store in (own_store, heirs_store):
        assert (store.get(b"m/u"), store.get(reminder)) == (b"state", None)


def test_a_local_copy_reads_only_what_it_lacks(owner):
    first, _, _ = owner("first")
    first.write({b"m/large": bytes(2_000_000)}, OFFSETS, {})
    first.close()
    second, recovered, _ = owner("second")
    assert recovered.bytes_read > 2_000_000
    second.write({b"m/small": b"new"}, OFFSETS, {})
    _, recovered, store = owner("first")
    assert recovered.bytes_read < 1000
    assert (recovered.states, store.get(b"m/small")) == (2, b"new")


def test_a_state_of_any_size_fits_kafkas_default_limit_and_leaves_no_parts_behind(owner, site):
    site.configure_topic(site.plant.topics.state, {"max.message.bytes": 1_048_588})
    state = random.Random(0).randbytes(MAX_STATE_BYTES + 1)
    owner("first")[0].write({b"m/u": state}, OFFSETS, {})
    second, recovered, _ = owner("second")
    assert second.load(b"m/u") == state
    assert recovered.states == recovered.bookmark.states == 1
    second.write({b"m/u": state[: 2 * PART_BYTES]}, OFFSETS, {})
    second.write({b"m/u": b"small"}, OFFSETS, {})
    third, _, store = owner("third")
    assert (third.load(b"m/u"), store.stored_keys()) == (b"small", {b"m/u", b"/bookmark"})


def test_a_damaged_local_copy_is_replaced_from_the_changelog_once(owner):
    first, _, store = owner("first")
    first.write({b"m/u": b"sound"}, OFFSETS, {})
    store.apply({b"m/u": b"damaged"}, None)
    first.close()
    second, _, _ = owner("first")
    assert second.load(b"m/u") == b"damaged"
    with pytest.raises(Setback):
        second.doubt_local_copy()
    second.close()
    third, _, _ = owner("first")
    assert third.load(b"m/u") == b"sound"
    third.doubt_local_copy()


def test_a_large_state_that_the_release_wrote_as_one_record_is_read(owner, site):
    state = random.Random(0).randbytes(3 * PART_BYTES)
    with Publisher(site.plant.kafka) as publisher:
        publisher.send(site.plant.topics.state, b"m/u", state, partition=0)
    assert owner("first")[0].load(b"m/u") == state
