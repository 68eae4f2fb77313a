"""Faults of the stored states, and the commands that save and restore them."""

import contextlib
import io

import rocksdict

from app import cli
from app.upkeep.editor import Edit, Editor
from app.worker.checkpoint.bookmark import BOOKMARK_KEY
from app.worker.deployment import Deployment
from tests.faults.load import ROWS, loads, under_load
from tests.support.kafka import wait_until
from topics.keys import partition_of
from topics.records import model_key


def brsl(*words):
    with contextlib.redirect_stdout(io.StringIO()):
        assert cli.main(list(map(str, words))) == 0


def export(site):
    path = site.directory / "export.brsl"
    brsl("state", "export", site.plant_file, path)
    return path


def restore(site, path, *flags):
    with site.changelog_may_go_back():
        brsl("state", "import", site.plant_file, path, *flags)


def spoiled(content, share):
    """Cut short, or with one byte changed, at this share of its length."""
    place = int(len(content) * share)
    return content[:place] + (b"" if place % 2 else bytes([content[place] ^ 0x55]) + content[place + 1 :])


@loads(1)
def damaged_directory(site, random):
    """RocksDB's files are damaged, or the states in them, which RocksDB's own checksums do not notice."""
    worker, share, files = random.choice(site.running), random.uniform(0.1, 0.9), random.random() < 0.5
    with under_load(site, random):
        worker.kill()
        stores = [path.parent for path in worker.data_dir.rglob("CURRENT")]
        damaged = sum((damage_files if files else damage_states)(store, share) for store in stores)
        assert damaged, f"{worker.data_dir} holds nothing to damage"
        worker.start()


def damage_files(store, share):
    paths = [path for path in store.iterdir() if path.suffix in (".sst", ".log") and path.stat().st_size]
    for path in paths:
        path.write_bytes(spoiled(path.read_bytes(), share))
    return len(paths)


def damage_states(store, share):
    try:
        table = rocksdict.Rdict(str(store), rocksdict.Options(raw_mode=True))
        records = [(key, value) for key, value in table.items() if key != BOOKMARK_KEY and b"/" in key]
    except Exception:  # an earlier fault's damage, in a partition that this worker has not had since
        return 0
    # Only some, so that a state's later part may be the only one damaged.
    chosen = records[int(share * 1000) % 2 :: 2] or records
    for key, value in chosen:
        table[key] = spoiled(value, share)
    table.close()
    return len(chosen)


@loads(3)
def damaged_state(site, random):
    """One unit's state is damaged in the changelog. The others go on, and an older export restores it."""
    (model,), unit = site.plant.models, random.choice(list(site.history.units))
    key, share = model_key(model, unit), random.uniform(0.1, 0.9)
    with under_load(site, random):
        path = export(site)
    site.feed.live(ROWS)
    site.settle()

    def damage(partition):
        return Edit({key: spoiled(partition.load(key), share)}, partition.offsets)

    with site.ledger.setting_aside(unit) as refusals:
        editor = Editor(Deployment(site.plant, site.partitions))
        editor.begin()
        editor.edit(partition_of(unit.encode(), site.partitions), damage)
        editor.finish()
        site.feed.live(ROWS)
        site.settle()
        # If it is alone in its partition, no record that has come shows that the partition has recovered.
        wait_until(lambda: not site.ledger.read() and refusals, what="the damaged unit's dead letters")
        for worker in site.running:
            worker.wait_until_saved()
        site.ledger.read_to_the_end()
        assert any(unit in worker.request("/problems")[1] for worker in site.running)
        assert len(site.ledger.missing(site.history.ts[site.feed.sent_rows - 1], everyone=True)) >= ROWS
        restore(site, path, "--unit", unit)
    assert not any(unit in worker.request("/problems")[1] for worker in site.running)


@loads(3)
def export_and_import(site, random):
    """Some units go back to an export beside running workers, and catch up."""
    with under_load(site, random):
        path = export(site)
    site.feed.live(ROWS)
    units = random.sample(list(site.history.units), random.randint(1, len(site.history.units)))
    with under_load(site, random):
        restore(site, path, "--replace", *(word for unit in units for word in ("--unit", unit)))
    if random.random() < 0.5:
        site.restart_from_changelog()


@loads(3)
def export_and_move(site, random):
    """To a new prefix and number of partitions, with rows of which each set of topics has a part."""
    site.wait_for_brokers()
    keys, channels = [unit.encode() for unit in site.history.units], site.history.channels
    # A worker with no unit would spring no trap.
    counts = [count for count in range(3, 7) if len({partition_of(key, count) for key in keys}) == count]
    site.feed.live(ROWS)
    site.settle()
    parted, early = site.feed.take(random.randint(1, ROWS)), random.randrange(1, len(channels))
    for row in parted:
        site.feed.put_row(row, channels=channels[:early])
    site.feed.flush()
    site.stop_workers()
    path = export(site)
    site.move(random.choice(counts))
    for row in parted:
        site.feed.put_row(row, channels=channels[early - 1 :])
    with under_load(site, random):
        restore(site, path)
        site.workers[0].start()
