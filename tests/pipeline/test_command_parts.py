"""Commands that are too large for one record, or whose unit is not where its name hashes."""

import pytest

from app.pipeline import command_parts, state
from app.pipeline.command_parts import split_command
from app.pipeline.control import Reset
from tests.pipeline.driver import BOILER, CLOCK_MS, T0, Partition, backtest, boiler_data
from topics.keys import partition_of

DATA = boiler_data(100)


@pytest.fixture
def parts(monkeypatch):
    monkeypatch.setattr(command_parts, "PART_BYTES", 2000)
    parts = split_command(Reset("boiler", T0, state.save(backtest(BOILER, DATA)[1].pipelines[0])).encode())
    assert len(parts) > 2
    return parts


def test_a_fitted_model_arrives_whole_through_crashes_between_its_parts(parts):
    partition = Partition()
    for part in parts:
        partition.write("control", part)
        partition.write("control", Reset("boiler", T0).encode(), b"unit-2")
        partition.run()
        partition.checkpoint()
        partition.restart()
    partition.send_data(DATA)
    partition.run()
    assert [record["status"] for record in partition.predictions] == ["ok"] * 100
    assert partition.committed["brsl.control"] == 2 * len(parts)
    assert partition.dead_letters == []


def test_an_abandoned_command_does_not_hold_its_offset_for_ever(parts, caplog):
    partition = Partition(clock_ms=lambda: CLOCK_MS + round(1000 * partition.now))
    partition.write("control", parts[0])
    for seconds, offset in ((500, 0), (500, 1)):
        partition.run()
        partition.advance(seconds)
        partition.checkpoint()
        assert partition.committed["brsl.control"] == offset
    assert "never sent whole" in caplog.text


def test_another_partition_obeys_only_if_the_unit_lives_there():
    wrapped = b'{"schema":{"type":"string","optional":false},"payload":"unit-1"}'
    assert partition_of(wrapped, 16) != partition_of(b"unit-1", 16)
    partition = Partition(partition=partition_of(wrapped, 16), partitions=16)
    for rows, resets in ((slice(50), 0), (slice(50, None), 1)):
        partition.write("control", Reset("boiler", T0).encode())
        partition.run()
        assert partition.stats.recalibrations.total() == resets
        partition.send_data(DATA, rows, wrapped)
        partition.run()
        partition.checkpoint()
        partition.restart()
    assert (len(partition.predictions), partition.dead_letters) == (100, [])
