import shlex
import time
from collections import defaultdict

import numpy as np
import orjson
import pytest

from app.cli import main
from app.commands import unit_times
from app.pipeline import state
from app.plant import load_plant
from app.plant.topic_specs import ensure_plant_topics
from app.worker.checkpoint import parts
from producers import fleet, replay
from producers.replay import Replay
from producers.simulated import simulate
from tests.infra.common import SMALL_MODEL, START, create_topic, running_worker
from tests.pipeline.driver import backtest
from tests.support.kafka import free_port, read_json, read_topic, run_brsl, running_brsl, write_plant
from topics.publisher import Publisher
from topics.samples import SampleBlock

CHANNELS = {name: name for name in ("fuel", "air", "lab")}


class Recorder:
    """Stands in for Kafka. `bursts` holds the samples between one flush and the next."""

    def __init__(self):
        self.bursts = [[]]

    def send(self, topic, key, value):
        record = orjson.loads(value)
        pairs = zip(*(np.atleast_1d(record[part]).tolist() for part in ("ts", "value")), strict=True)
        self.bursts[-1] += [(ts, key.decode(), topic, value) for ts, value in pairs]

    def poll(self):
        pass

    def flush(self):
        self.bursts.append([])

    @property
    def samples(self):
        return [sample for burst in self.bursts for sample in burst]


def ragged_history(seed):
    """Slices of channels at different rates, off the grid and cut anywhere, and all of their samples."""
    random = np.random.default_rng(seed)
    blocks = []
    for unit in ("a", "b", "c"):
        for channel, count in zip(CHANNELS, (400, 150, 4), strict=True):
            ts = START + np.sort(random.choice(100_000, count, replace=False))
            blocks.append(SampleBlock(unit, channel, ts, random.normal(size=count)))
    samples = [
        (t, b.unit, b.channel, v)
        for b in blocks
        for t, v in zip(b.ts.tolist(), b.values.tolist(), strict=True)
    ]
    slices = []
    for cut in np.sort(random.choice(100_000, 5)):
        before, blocks = replay.split(blocks, START + cut)
        slices.append(before)
    return [*slices, blocks], sorted(samples)


@pytest.mark.parametrize("tolerance_ms", [0, 300])
@pytest.mark.parametrize("seed", range(5))
def test_blocks_hold_every_sample_in_order_and_no_wait_falls_inside_a_row(seed, tolerance_ms, monkeypatch):
    monkeypatch.setattr(replay, "BLOCK_BURST_SAMPLES", 50)
    monkeypatch.setattr(replay, "RECORD_SAMPLES", 16)
    (slices, samples), sink = ragged_history(seed), Recorder()
    sender = Replay(sink, CHANNELS)
    sender.send_blocks(slices, period_ms=1000, tolerance_ms=tolerance_ms)
    assert sorted(sink.samples) == samples
    assert sender.delivered_samples == len(samples)

    times, bursts_of_row = defaultdict(list), defaultdict(set)
    for number, burst in enumerate(sink.bursts):
        assert len(burst) < 150
        for ts, unit, channel, _ in burst:
            times[unit, channel].append(ts)
            bursts_of_row[unit, -((tolerance_ms - ts) // 1000)].add(number)
    assert all(each == sorted(each) for each in times.values())
    assert all(len(numbers) == 1 for numbers in bursts_of_row.values())
    for unit in "abc":
        in_row_order = [min(bursts_of_row[place]) for place in sorted(bursts_of_row) if place[0] == unit]
        assert in_row_order == sorted(in_row_order)


def test_single_samples_go_in_time_order_across_units_and_channels():
    (slices, samples), sink = ragged_history(0), Recorder()
    sender = Replay(sink, CHANNELS)
    sender.send_singles(slices)
    assert [sample[:2] for sample in sink.samples] == [sample[:2] for sample in samples]
    assert sorted(sink.samples) == samples
    assert sender.records == len(samples)


def test_a_paced_sample_is_sent_when_it_is_due(monkeypatch):
    class Clock:
        now = 100.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.001

    clock, sink, sent_at = Clock(), Recorder(), []
    monkeypatch.setattr(replay, "time", clock)
    sink.send = lambda *_: sent_at.append(clock.now - 100)
    seconds = np.array([0, 1, 2, 3, 60, 61])
    block = SampleBlock("a", "fuel", START + 1000 * seconds, np.zeros(6))
    Replay(sink, CHANNELS).send_singles([[block]], speed=4)
    assert sent_at == pytest.approx(seconds / 4, abs=0.002)


def test_a_fleet_gives_each_units_own_run_in_bounded_slices(monkeypatch):
    monkeypatch.setattr(fleet, "SLICE_SAMPLES", 100)
    runs = {f"u{seed}": simulate("tracking", seed, 400) for seed in range(3)}
    with fleet.Fleet({"feed": "x2", "y1": "FI-7"}) as source:
        for unit, run in runs.items():
            source.add(unit, run)
        slices = list(source.slices())
    assert max(sum(len(block.ts) for block in blocks) for blocks in slices) <= 100
    whole = replay.joined(block for blocks in slices for block in blocks)
    assert len(whole) == 6
    for block in whole:
        assert np.array_equal(block.ts, runs[block.unit].ts)
        assert np.array_equal(
            block.values, runs[block.unit].channels[{"feed": "x2", "y1": "y1"}[block.channel]]
        )


def samples_on(kafka, topic):
    found = defaultdict(list)
    for message in read_topic(kafka.address, topic):
        record = orjson.loads(message.value())
        found[message.key()] += zip(
            *(np.atleast_1d(record[part]).tolist() for part in ("ts", "value")), strict=True
        )
        assert abs(message.timestamp()[1] / 1000 - time.time()) < 3600
    return found


@pytest.mark.slow
def test_a_benchmarks_units_are_the_simulated_files_of_successive_seeds(kafka, tmp_path, prefix):
    assert main(["simulate", "tracking", "--out", str(tmp_path), "--seed", "8", "--rows", "400"]) == 0
    plant = write_plant(tmp_path, kafka.address, prefix, (tmp_path / "plant.toml").read_text())
    ensure_plant_topics(load_plant(plant))
    done = run_brsl("replay", plant, "--benchmark", "tracking", "--units", 2, "--seed", 7, "--rows", 400)
    assert "sent 4,000 samples of 2 units in 10 records" in done.stdout
    done = run_brsl("replay", plant, tmp_path / "data.csv", "--unit", "file", "--speed", 10_000)
    assert "sent 2,000 samples of 1 unit in 2,000 records" in done.stdout

    found = samples_on(kafka, f"{prefix}.samples.y1")
    assert found[b"unit-2"] == found[b"file"]
    assert [value for _, value in found[b"unit-1"]] == simulate("tracking", 7, 400).channels["y1"].tolist()


@pytest.mark.slow
def test_a_second_replay_teaches_nothing_twice_and_says_so(kafka, tmp_path, prefix):
    run = simulate("tracking", 0, 600)
    plant = write_plant(tmp_path, kafka.address, prefix, run.plant_toml)
    ensure_plant_topics(load_plant(plant))
    with running_worker(plant):
        first = run_brsl("replay", plant, "--benchmark", "tracking", "--rows", 500)
        assert "already learned" not in first.stdout + first.stderr
        read_json(
            kafka.address, f"{prefix}.models", lambda seen: any(r["ts"] == run.ts[499] for r in seen), 240
        )
        second = run_brsl("replay", plant, "--benchmark", "tracking", "--rows", 600)
        predictions = read_json(kafka.address, f"{prefix}.predictions", lambda seen: len(seen) >= 600)
    assert "unit 'unit-1' has already learned up to 2024-01-01T00:08:19.000Z" in second.stdout
    assert "2,500 of its 3,000 samples are older" in second.stdout
    assert [record["ts"] for record in predictions] == run.ts.tolist()
    assert read_json(kafka.address, f"{prefix}.dead-letters") == []


@pytest.mark.slow
def test_a_replay_that_would_be_wholly_discarded_is_refused(kafka, tmp_path, prefix, capsys, monkeypatch):
    plant = write_plant(tmp_path, kafka.address, prefix, SMALL_MODEL)
    settings = load_plant(plant)
    ensure_plant_topics(settings)

    def replay_rows(rows, *flags):
        lines = [f"{START + 1000 * row},1,2,3" for row in range(rows)]
        (tmp_path / "data.csv").write_text("\n".join(["ts,fuel,air,pressure", *lines, ""]))
        return main(["replay", str(plant), str(tmp_path / "data.csv"), *flags])

    def learn(rows, topic):
        """Publishes as a worker would. The unit is still calibrating, so it has no record of its model."""
        samples = START + 1000 * np.arange(rows), np.ones(rows)
        records, driver = backtest(SMALL_MODEL, dict.fromkeys(("fuel", "air", "pressure"), samples))
        with Publisher(settings.kafka) as publisher:
            stored = parts.split(b"boiler/unit-1", state.save(driver.pipelines[0]), ())
            for key, part in stored.items() if topic == "state" else ():
                publisher.send(settings.topics.state, key, part)
            for record in records["predictions"] if topic == "predictions" else ():
                publisher.send(settings.topics.predictions, b"unit-1", orjson.dumps(record))

    monkeypatch.setattr(unit_times, "TAIL_RECORDS", 10)
    monkeypatch.setattr(parts, "PART_BYTES", 200)
    learn(30, "state")
    assert replay_rows(30) == 2
    assert "nothing was sent" in capsys.readouterr().err
    learn(45, "predictions")
    assert replay_rows(45) == 2
    assert "up to 2025-01-01T00:00:44.000Z" in (refusal := capsys.readouterr().err)
    assert not samples_on(kafka, f"{prefix}.samples.fuel")
    assert replay_rows(46) == replay_rows(45, "--unit", "other") == 0
    assert main(shlex.split(refusal.rpartition(": brsl ")[2])) == 0
    assert replay_rows(45) == 0


def test_one_models_export_is_replayed_from_a_plant_file_of_several(kafka, tmp_path, prefix, capsys):
    others = """
[models.stack]
period = "1s"
inputs = ["fuel"]
outputs = ["nox"]
[models.turbine]
units = ["t-*"]
period = "1s"
inputs = ["steam"]
outputs = ["power"]
[channels.power.gateway]
topic = "PREFIX-theirs"
"""
    plant = write_plant(tmp_path, kafka.address, prefix, SMALL_MODEL + others.replace("PREFIX", prefix))
    create_topic(kafka, f"{prefix}-theirs")
    ensure_plant_topics(load_plant(plant))
    (tmp_path / "data.csv").write_text(f"ts,fuel,air,pressure\n{START},1,2,3\n{START + 1000},4,5,6\n")
    words = ["replay", str(plant), str(tmp_path / "data.csv")]
    assert main(words) == 2
    assert capsys.readouterr().err.endswith("add --model boiler\n")
    assert main([*words, "--model", "boiler"]) == 0
    assert "the model stack reads fuel too" in capsys.readouterr().err
    assert samples_on(kafka, f"{prefix}.samples.air") == {b"unit-1": [(START, 2), (START + 1000, 5)]}
    (tmp_path / "data.csv").write_text(f"ts,steam,power\n{START},1,2\n{START + 1000},4,5\n")
    assert main([*words, "--unit", "t-1", "--model", "turbine"]) == 2
    assert "which replay never writes to" in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_replay_leaves_no_row_half_sent(kafka, tmp_path, prefix):
    run, log = simulate("tracking", rows=1), tmp_path / "log"
    plant = write_plant(tmp_path, kafka.address, prefix, run.plant_toml)
    ensure_plant_topics(load_plant(plant))
    words = "--benchmark", "tracking", "--units", 3, "--rows", 50_000, "--speed", 1000
    with running_brsl("replay", plant, *words, log=log) as process:
        read_topic(kafka.address, f"{prefix}.samples.x1", bool)
        assert process.stop() == 1
    (count,) = {len(read_topic(kafka.address, f"{prefix}.samples.{channel}")) for channel in run.channels}
    assert f"at least {5 * count:,} of 750,000 samples delivered" in log.read_text()


@pytest.mark.slow
def test_a_time_range_is_kept_and_unusable_lines_become_dead_letters(kafka, tmp_path, prefix):
    plant = write_plant(tmp_path, kafka.address, prefix, SMALL_MODEL)
    ensure_plant_topics(load_plant(plant))
    lines = [f"{START + 1000 * row},{row},2,3" for row in range(100)]
    lines[50] = "soon,50,2,3"
    (tmp_path / "data.csv").write_text("\n".join(["ts,fuel,air,pressure", *lines, ""]))
    span = "--start", "2025-01-01T00:00:48Z", "--end", "2025-01-01T00:00:53Z"
    done = run_brsl("replay", plant, *span, tmp_path / "data.csv")
    assert "1 bad-time" in done.stdout
    assert [value for _, value in samples_on(kafka, f"{prefix}.samples.fuel")[b"unit-1"]] == [48, 49, 51, 52]
    (letter,) = read_json(kafka.address, f"{prefix}.dead-letters")
    assert (letter["reason"], letter["source"]["line"]) == ("bad-time", 52)


@pytest.mark.parametrize(
    ("table", "words", "message"),
    [
        ("", [], "either the files"),
        ("", ["a.csv", "--benchmark", "tracking"], "either the files"),
        ("", ["a.csv", "--rows", "5"], "--rows is for --benchmark"),
        ("", ["--benchmark", "trackin"], "no simulated plant 'trackin'"),
        ("", ["--benchmark", "tracking", "--day-first"], "only --unit goes with --benchmark"),
        ("", ["--benchmark", "tracking", "--unit", "a", "--units", "2"], "--unit names one unit"),
        ('[channels.air.gateway]\ntopic = "theirs"', ["a.csv"], "topic theirs, which replay never writes to"),
    ],
)
def test_a_wrong_request_is_refused_with_no_broker(tmp_path, capsys, table, words, message):
    plant = write_plant(tmp_path, f"127.0.0.1:{free_port()}", "p", table + SMALL_MODEL)
    assert main(["replay", str(plant), *words]) == 2
    assert message in capsys.readouterr().err


def test_a_benchmark_that_lacks_the_plants_channels_is_refused(kafka, tmp_path, prefix, capsys):
    plant = write_plant(tmp_path, kafka.address, prefix, SMALL_MODEL)
    ensure_plant_topics(load_plant(plant))
    assert main(["replay", str(plant), "--benchmark", "tracking"]) == 2
    assert "no channel 'fuel'" in capsys.readouterr().err
