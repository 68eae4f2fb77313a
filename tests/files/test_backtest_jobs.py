"""`brsl backtest` in several processes."""

import os
import signal
import subprocess

import numpy as np
import pytest

from app.backtest import crew, workload
from app.backtest.share import Share
from app.backtest.share_process import ChildTraceback
from app.cli import main
from app.plant import parse_plant
from producers.historian import history
from tests.files.exports import write
from tests.files.test_backtest import BOILER, export
from topics.samples import SampleBlock

PLANT = (
    BOILER.replace('"*"', '"b-*"') + "baseline = 100\n" + BOILER.replace("boiler", "twin").replace("*", "b-2")
)


def fleet():
    lines = export(("b-3", "b-1", "other", "b-2"), rows=300) + export(("b-short",), rows=10)[1:]
    lines[200:260] = [line.rpartition(",")[0] + ",1.5" for line in lines[200:260]]
    return [*lines, "b-1,no time,1,2"]


@pytest.fixture
def children(monkeypatch):
    """Any work is worth a process, and there are cores to spare."""
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    monkeypatch.setattr(workload, "WORK_A_PROCESS", 1)
    monkeypatch.setattr(workload, "usable_cores", lambda: 8)
    monkeypatch.setattr(history, "SLICE_SAMPLES", 64)
    return started


@pytest.fixture
def backtest(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["backtest", write(tmp_path, PLANT, "plant.toml").name, write(tmp_path, fleet()).name]

    def run(jobs):
        status = main([*words, "--out", "out", "--predictions", "csv", "--jobs", str(jobs)])
        return status, *capsys.readouterr()

    return run


def test_every_file_and_the_summary_are_the_same_for_any_jobs(backtest, children, tmp_path, monkeypatch):
    def outcome(jobs):
        return backtest(jobs)[:2], {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    alone = outcome(1)
    assert not children
    assert alone[0][0] == 0
    assert all(alone[1].values()), "every file must have something to compare"
    monkeypatch.setattr(crew, "SAMPLES_AHEAD", 200)
    assert outcome(2) == alone
    assert [child.poll() is not None for child in children] == [True, True]


def test_a_killed_process_ends_the_command_with_advice(backtest, children, monkeypatch):
    real = crew.Crew.run
    monkeypatch.setattr(
        crew.Crew, "run", lambda *args: os.kill(children[0].pid, signal.SIGKILL) or real(*args)
    )
    status, _, error = backtest(2)
    assert status == 1
    assert "signal 9" in error
    assert "lower --jobs" in error
    assert all(child.poll() is not None for child in children)


def test_an_interrupt_leaves_no_process(backtest, children, monkeypatch):
    # Not the signal itself, which a job in a shell's background ignores.
    monkeypatch.setattr(crew.Crew, "run", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    status, _, error = backtest(2)
    assert (status, error.splitlines()[-1]) == (1, "brsl backtest: interrupted")
    assert [child.poll() is not None for child in children] == [True, True]


@pytest.mark.slow
def test_a_process_hands_back_its_error_and_ends_when_its_parent_is_gone(children):
    share = crew.ShareProcess(parse_plant(BOILER))
    with pytest.raises(KeyError, match="unknown") as raised:
        share.call(Share.finish, "unknown")()
    assert isinstance(raised.value.__cause__, ChildTraceback)
    share._connection.close()
    assert children[0].wait(60) == 0


def test_samples_are_read_only_a_little_ahead_of_the_records(monkeypatch):
    monkeypatch.setattr(crew, "SAMPLES_AHEAD", 100)
    plant, read = parse_plant(BOILER), []

    def slices():
        for start in range(0, 2000, 20):
            read.append(start)
            ts = 1_700_000_000_000 + 1000 * np.arange(start, start + 20)
            yield [SampleBlock("b-1", name, ts, np.sin(ts)) for name in ("fuel", "steam")]

    with crew.Crew(plant, {"b-1": 1}, 1) as alone:
        next(alone.run(slices(), lambda _: None))
    assert len(read) == 3


@pytest.mark.parametrize(
    ("rows", "jobs", "processes"),
    [
        ([1000] * 10, None, 1),
        ([10_000_000], None, 1),
        ([10_000_000, 1000, 1000], None, 1),
        ([1_000_000] * 3, None, 3),
        ([10_000] * 1000, None, 8),
        ([10_000] * 1000, 3, 3),
        ([10_000] * 1000, 100, 8),
    ],
)
def test_processes_start_only_for_work_that_repays_them(monkeypatch, rows, jobs, processes):
    monkeypatch.setattr(workload, "usable_cores", lambda: 8)
    values = {(f"b-{number}", "fuel"): count for number, count in enumerate(rows)}
    work = workload.work_of(parse_plant(BOILER), [unit for unit, _ in values], values)
    assert workload.processes_for(work, jobs) == processes


@pytest.mark.parametrize(("quota", "cores"), [("max 100000", 16), ("250000 100000", 3)])
def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path, quota, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(workload, "CPU_QUOTA", write(tmp_path, quota, "cpu.max"))
    assert workload.usable_cores() == cores
