"""Scan tables, rows taken in two steps and checkpoints taken in many change no record and no state."""

from collections import Counter

import numpy as np
import pytest

from app.pipeline import shard, state
from app.pipeline.unit_pipeline import UnitPipeline
from app.rows.scan_table import DEPTH, ScanTable
from tests.pipeline.driver import BOILER, KINDS, Partition, at, backtest, boiler_data

ROWS = 420
UNITS = ("unit-1", "unit-2")
WATCHED = BOILER + 'baseline = 150\nfit_within = "20s"\n'
PLANTS = {
    "plain": BOILER,
    "watched": WATCHED + 'degree = 2\nrunning = "fuel > -2"',
    "fitted at once": BOILER + 'baseline = 150\nfit_within = "0s"\nterms = ["curve(fuel)", "air"]',
    "as init writes": WATCHED + 'input_lags = 1\noutput_lags = 2\nmissing_inputs = "estimate"',
    "ranges and holds": '[channels.steam]\nrange = [1, 9]\n[channels.air]\nhold = "5s"\n' + WATCHED,
    "tolerance": WATCHED + 'tolerance = "200ms"',
    "a term with gaps": BOILER + 'terms = ["fuel", "air", "sqrt(fuel + 2)"]',
    "two models": WATCHED
    + '[models.tank]\nperiod = "1s"\ninputs = ["fuel"]\noutputs = ["d(air)"]\nunits = ["unit-2"]\n'
    + "calibration = 30",
}


def eventful_data(seed):
    """A change of the plant, a stuck sensor, nulls, a lost sample and a pause."""
    data = boiler_data(ROWS, seed)
    (ts, fuel), (_, air), (_, steam) = data.values()
    steam[250:] += air[250:]
    fuel[330:350] = fuel[330]
    air[[90, 220]] = np.nan
    awake = (np.arange(ROWS) < 120) | (np.arange(ROWS) > 123)
    kept = {"fuel": awake, "air": awake, "steam": awake & (np.arange(ROWS) != 200)}
    return {name: (ts[kept[name]], values[kept[name]]) for name, (_, values) in data.items()}


def send_second(partition, plants, second):
    for unit, data in plants.items():
        for channel, (ts, values) in data.items():
            for value in values[ts == at(second)]:
                partition.write(channel, {"ts": at(second), "value": value}, unit.encode())


def by_model(records):
    return sorted(records, key=lambda record: record["model"])


@pytest.fixture
def short_cuts(monkeypatch):
    """Counts the rows that took each."""
    counts, begin_row, close_rows = Counter(), UnitPipeline.begin_row, ScanTable.close_rows

    def counted_begin(*arguments):
        counts["begun"] += (begun := begin_row(*arguments))
        return begun

    def counted_close(*arguments):
        counts["scanned"] += len((scans := close_rows(*arguments)).seats)
        return scans

    monkeypatch.setattr(UnitPipeline, "begin_row", counted_begin)
    monkeypatch.setattr(ScanTable, "close_rows", counted_close)
    return counts


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_live_rows_with_crashes_give_the_records_and_the_models_of_backtest(plant, seed, short_cuts):
    rng, partition, draft = np.random.default_rng(seed), Partition(plant), None
    plants = {unit: eventful_data(seed + 10 * number) for number, unit in enumerate(UNITS)}
    for second in range(ROWS):
        send_second(partition, plants, second)
        partition.has_time_for_chores = rng.random() < 0.5
        for topic in rng.permutation(partition.shard.topics):
            if rng.random() < 0.9:
                partition.fetch(topic)
            if rng.random() < 0.5:
                partition.advance()
        partition.advance()
        if draft and rng.random() < 0.5:
            partition.publish(partition.shard.save_states(draft, 1))
            if draft.is_complete:
                draft = partition.store(draft)
        elif not draft and rng.random() < 0.1:
            draft = partition.shard.begin_checkpoint()
        if rng.random() < 0.02:
            draft = partition.restart()
    partition.has_time_for_chores = True
    partition.run(15)
    if draft:
        partition.publish(partition.shard.save_states(draft))
        partition.store(draft)
    partition.checkpoint()

    assert min(short_cuts["begun"], short_cuts["scanned"]) > ROWS / 2
    for unit, data in plants.items():
        expected, driver = backtest(plant, data, unit)
        assert any(change["kind"] == "change" for change in expected["changes"])
        for kind, records in expected.items():
            assert by_model(partition.distinct(kind, unit)) == by_model(records)
        for pipeline in driver.pipelines:
            _, arrays, model = state.open_state(
                partition.states[f"{pipeline.blueprint.name}/{unit}".encode()]
            )
            assert model.to_bytes() == pipeline.model.to_bytes()
            assert not pipeline.monitor or arrays["monitor"].tobytes() == pipeline.monitor.to_bytes()


def untidy_feed(partition, seed, earliest, latest):
    """Channels lag and die, and now and then a sample is repeated, contradicted, late or wrapped."""
    rng, data, seen = np.random.default_rng(seed), boiler_data(600, seed), []
    sent = {(unit.encode(), channel): 0 for unit in UNITS for channel in data}
    mute_until = dict.fromkeys(sent, 0)
    for second in range(600):
        for key, channel in sent:
            if rng.random() < 0.004:
                mute_until[key, channel] = second + rng.choice([2, 4, 9, 30])
            if second < mute_until[key, channel]:
                sent[key, channel] += rng.random() < 0.1
                continue
            for row in range(sent[key, channel], second + 1):
                sample = {"ts": at(row + rng.uniform(earliest, latest)), "value": data[channel][1][row]}
                oddities = [
                    [sample, sample],
                    [sample, sample | {"value": 0.0}],
                    [sample | {"ts": at(row + 1)}, sample],
                    [sample | {"ts": at(row - 0.3)}],
                    [sample, sample | {"ts": at(row - 7.5)}],
                    [{name: [value] for name, value in sample.items()}],
                    [sample, sample | {"quality": "bad"}],
                    [b"{", sample],
                ]
                for each in oddities[rng.integers(len(oddities))] if rng.random() < 0.003 else [sample]:
                    partition.write(channel, each, key)
            sent[key, channel] = second + 1
        partition.run(1.0, but=["air"] if 300 < second < 310 + DEPTH else ())
        if second % 37 == 0:
            partition.checkpoint()
        rows = Counter(record["unit"] for record in partition.predictions)
        seen.append((rows, partition.shard.health(), dict(partition.committed)))
    return seen


STAMPS = {
    "on the grid": ("", 0, 0),
    "jittering": ('tolerance = "200ms"', -0.2, 0.2),
    "between rows": ("", -0.9, 0),
    "with a short grace": ('tolerance = "300ms"\ngrace = "1s"', -0.6, 0.3),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("stamps", STAMPS.values(), ids=STAMPS)
def test_a_scan_table_closes_each_row_when_the_queues_would_and_refuses_the_same_samples(
    stamps, seed, short_cuts, monkeypatch
):
    keys, *jitter = stamps
    seated, plain = Partition(BOILER + keys), Partition(BOILER + keys)
    seen = untidy_feed(seated, seed, *jitter)
    scanned = short_cuts["scanned"]
    monkeypatch.setattr(shard, "LIVE_ROWS", 0)
    assert untidy_feed(plain, seed, *jitter) == seen
    assert short_cuts["scanned"] == scanned > 200
    assert plain.dead_letters
    assert (seated.stats.samples, seated.stats.dropped) == (plain.stats.samples, plain.stats.dropped)
    for kind in KINDS:
        for unit in UNITS:
            own = [[r for r in getattr(each, kind) if r["unit"] == unit] for each in (seated, plain)]
            assert sorted(map(str, own[0])) == sorted(map(str, own[1]))


def test_a_prediction_does_not_wait_for_its_row_s_news_but_a_checkpoint_does():
    partition, plants = Partition(), {"unit-1": boiler_data(50)}
    partition.has_time_for_chores = False
    for second in range(50):
        send_second(partition, plants, second)
        partition.run()
    assert len(partition.predictions) == 50
    assert at(49) not in [record["ts"] for record in partition.models]
    partition.checkpoint()
    assert partition.models[-1]["ts"] == at(49)
