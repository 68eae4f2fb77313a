"""A rolling upgrade from the release, on a plant of its own, as the release cannot read today's states.

The method has changed since, so no one backtest makes these records. Each unit is held against two: the
release's up to the row at which the unit changed hands, and today's from the state that this leaves.
"""

import shutil
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import orjson

from app.backtest.driver import Backtest
from app.pipeline import state
from app.pipeline.encoding import Outbox
from app.pipeline.stats import Stats
from app.plant.blueprint import blueprints
from app.rows.aligner import Grid
from tests.faults.history import BASELINE, BENCHMARK, OUTPUTS, PATIENT, History, ts_of
from tests.faults.load import loads
from tests.faults.release import release_backtests, release_directory, released_plant_toml, run_release
from tests.faults.site import Site
from tests.support.kafka import read_topic, wait_until, write_plant
from topics.samples import SampleBlock

UNITS = 4
ROWS_BEFORE = 400  # past calibration
ROWS_A_STEP, STEP_S = 30, 1.5
# Enough for a baseline, and then for a condition of each unit's.
ROWS_AFTER = BASELINE + 320


@loads(0)
def rolling_upgrade(host, random):
    """Each worker in turn is stopped or killed, and replaced by today's, whose file has `baseline`."""
    host.wait_for_brokers()
    workers, before = random.choice([2, 3]), ROWS_BEFORE + random.randrange(200)
    history = History.ailing(UNITS, before + workers * ROWS_A_STEP + ROWS_AFTER, random.randrange(10**6))
    released = released_plant_toml(BENCHMARK) + PATIENT
    history.plant_toml = f"{released}baseline = {BASELINE}\n"
    prefix = host.new_prefix()
    directory = host.directory / prefix
    directory.mkdir()
    old_file = write_plant(directory, host.broker.address, prefix, released, "released.toml")
    # The site then adds what today's file needs, as `brsl topics` does before an upgrade.
    run_release("-m", "app", "topics", old_file)
    with Site(host.broker, directory, prefix, history) as site:
        site.forks = host.forks
        for worker in [site.new_worker() for _ in range(workers)]:
            worker.plant_file = old_file
            worker.start_from(release_directory())
        site.feed.blocks(before)
        site.wait_until_shared()
        wait_for_predictions(site)
        for worker in site.workers:
            worker.wait_until_saved()
        endings = [random.choice(["stop", "stop", "kill"]) for _ in site.workers]
        for worker, ending in zip(site.workers, endings, strict=True):
            with ThreadPoolExecutor(1) as thread:
                sending = thread.submit(site.feed.live, ROWS_A_STEP, STEP_S)
                time.sleep(random.uniform(0, STEP_S))
                getattr(worker, ending)()
                worker.plant_file = site.plant_file
                worker.start()
                sending.result()
            site.wait_until_shared()
        site.feed.blocks(ROWS_AFTER)
        wait_for_predictions(site)
        site.stop_workers()
        assert not read_topic(site.broker.address, site.plant.topics.dead_letters)
        check_records(site, old_file, read_records(site), before, graceful="kill" not in endings)
        site.delete_topics()
    shutil.rmtree(directory)


def wait_for_predictions(site):
    last_ts = site.history.ts[site.feed.sent_rows - 1]

    def all_came():
        site.check_alive()
        messages = read_topic(site.broker.address, site.plant.topics.predictions)
        return len({each.key() for each in messages if ts_of(each.value()) == last_ts}) == UNITS

    wait_until(all_came, 300, "every unit's last prediction")


def read_records(site):
    records = defaultdict(set)
    for name in OUTPUTS:
        for message in read_topic(site.broker.address, f"{site.plant.kafka.prefix}.{name}"):
            records[orjson.loads(message.value())["unit"]].add(message.value())
    return records


def check_records(site, old_file, records, rows_before, *, graceful):
    history, handovers = site.history, {}
    for unit in history.units:
        # The release has no baseline, and so none of its predictions has this field.
        first_ts = min(ts_of(record) for record in records[unit] if b'"departure":' in record)
        handovers[unit] = int(history.ts.searchsorted(first_ts))
        assert rows_before <= handovers[unit] <= history.rows - ROWS_AFTER, f"{unit} went back to {first_ts}"
    runs = [blocks_of(history, unit, slice(row)) for unit, row in handovers.items()]
    # A killed worker had published past its checkpoint. Those rows come again, by today's method.
    runs += [blocks_of(history, unit, slice(history.rows - ROWS_AFTER)) for unit in handovers if not graceful]
    answers = release_backtests(old_file, runs)
    conditions = 0
    for number, (unit, row) in enumerate(handovers.items()):
        earlier, stored = answers[number]
        later = continued(site.plant, unit, stored, blocks_of(history, unit, slice(row, None)))
        assert not any(b'"calibrating"' in value for _, value, _ in later.predictions), f"{unit} recalibrated"
        conditions += len(later.conditions)
        today = later.predictions + later.changes + later.conditions + later.models
        wanted = {*earlier, *(value for _, value, _ in today)}
        extra = records[unit] - wanted - set(() if graceful else answers[UNITS + number][0])
        assert not extra, f"{unit} changed hands at row {row}; no backtest made {min(extra, key=ts_of)[:600]}"
        missing = wanted - records[unit]
        assert not missing, (
            f"{unit} changed hands at row {row}; this never came: {min(missing, key=ts_of)[:600]}"
        )
    assert conditions, "no condition was raised after the upgrade"


def blocks_of(history, unit, rows):
    channels = history.units[unit].channels
    return [SampleBlock(unit, name, history.ts[rows], values[rows]) for name, values in channels.items()]


def continued(plant, unit, stored, blocks):
    """Today's backtest, from a stored state."""
    driver, outbox = Backtest(plant), Outbox()
    driver.units[unit] = [state.restore(stored, Grid(*blueprints(plant)), unit, Stats())]
    for batch in driver.run([blocks]):
        outbox.add(batch, driver.stats)
    return outbox
