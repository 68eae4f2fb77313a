"""Whatever a record holds, it is used or accounted for, and other units go on."""

import numpy as np
import orjson
import pytest

from tests.pipeline.driver import BOILER, CLOCK_MS, T0, Partition, at, boiler_data
from topics.keys import partition_of
from topics.records import DEAD_LETTER_BYTES

BAD_VALUES = {
    "not JSON": (b"16.7 bar", "malformed"),
    "empty": (b"", "malformed"),
    "not UTF-8": (b'{"ts": "\xff"}', "malformed"),
    "a bare number": (b"16.7", "malformed"),
    "a list": (b"[1, 2]", "malformed"),
    "deep": (b"[" * 100_000 + b"]" * 100_000, "malformed"),
    "deep value": (b'{"ts": 1700000000000, "value": ' + b"[" * 1000 + b"]" * 1000 + b"}", "bad-value"),
    "oversized": (b" " * 3_000_000 + b"{}", "too-large"),
    "tombstone": (None, "tombstone"),
    "no value": ({"ts": T0}, "malformed"),
    "no time": ({"value": 1.0}, "malformed"),
    "NaN": (b'{"ts": 1700000000000, "value": NaN}', "malformed"),
    "overflow": (b'{"ts": 1700000000000, "value": 1e999}', "malformed"),
    "text value": ({"ts": T0, "value": "NaN"}, "bad-value"),
    "boolean value": ({"ts": T0, "value": True}, "bad-value"),
    "seconds": ({"ts": T0 // 1000, "value": 1.0}, "bad-time"),
    "microseconds": ({"ts": T0 * 1000, "value": 1.0}, "future"),
    "huge time": ({"ts": [2**64 - 1], "value": [1.0]}, "future"),
    "huge float time": ({"ts": 1e308, "value": 1.0}, "future"),
    "past the clock": ({"ts": CLOCK_MS + 3_600_001, "value": 1.0}, "future"),
    "no offset": ({"ts": "2023-11-14T22:13:20", "value": 1.0}, "bad-time"),
    "year one": ({"ts": "0001-01-01T00:00:00+05:00", "value": 1.0}, "bad-time"),
    "unknown quality": ({"ts": T0, "value": 1.0, "quality": 192}, "bad-quality"),
    "uneven block": ({"ts": [T0, T0 + 1], "value": [1.0]}, "malformed"),
}


@pytest.mark.parametrize(("value", "reason"), BAD_VALUES.values(), ids=BAD_VALUES)
def test_a_bad_record_is_a_dead_letter_and_moves_no_time_on(value, reason):
    partition = Partition()
    partition.send(-1, fuel=1.0, air=1.0, steam=1.0)
    partition.write("steam", value)
    partition.send(0, fuel=1.0, air=1.0, steam=3.0)
    partition.run(6)
    (letter,) = partition.dead_letters
    assert letter["reason"] == reason
    assert letter["source"] == {"topic": "brsl.samples.steam", "partition": 0, "offset": 1}
    assert len(letter["bytes"] or "") <= DEAD_LETTER_BYTES
    assert [record["outputs"]["steam"]["measured"] for record in partition.predictions] == [1, 3]


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        (None, "missing-key"),
        (b"", "missing-key"),
        (b"\xff", "bad-key"),
        (b"a\nb", "bad-key"),
        (b"x" * 256, "bad-key"),
    ],
)
def test_a_bad_key_is_a_dead_letter(key, reason):
    partition = Partition()
    partition.send(0, key=key, fuel=1.0)
    partition.run()
    assert partition.reasons() == [reason]


def test_every_form_of_sample_is_read():
    partition = Partition()
    for record in [
        {"ts": "2023-11-14T22:13:20Z", "value": 1, "quality": "good"},
        {"ts": "2023-11-14T23:13:21+01:00", "value": 2.5, "quality": "uncertain"},
        {"ts": at(2), "value": 3.0, "quality": "bad"},
        {"ts": [at(3), at(4)], "value": [4, None]},
        {"ts": [at(6), float(at(5))], "value": [7.0, 6.0], "quality": ["BAD", "good"]},
        {"ts": [], "value": []},
        b'\xef\xbb\xbf{"ts": "2023-11-14t22:13:27z", "value": 8}',
    ]:
        partition.write("steam", record)
    partition.run(6)
    measured = [record["outputs"]["steam"]["measured"] for record in partition.predictions]
    assert measured == [1, 2.5, None, 4, None, 6, None, 8]
    assert partition.dead_letters == []


def test_the_sound_samples_of_a_faulty_block_are_used():
    partition = Partition()
    partition.write("steam", {"ts": [at(0), T0 * 1000, at(2)], "value": [1.0, 2.0, 3.0]})
    partition.run(6)
    assert partition.row_times() == [0, 2]
    assert partition.dead_letters[0]["detail"].startswith("1 of 3 samples")


def test_repeats_are_counted_and_new_samples_for_closed_rows_are_dead_letters_across_a_restart():
    data, partition = boiler_data(500), Partition()
    partition.send_data(data)
    partition.run()
    partition.checkpoint()
    partition.restart()
    partition.send(490, fuel=data["fuel"][1][490])
    partition.send(3, fuel=0.0)
    partition.send(490.5, fuel=0.0)
    partition.send(491, fuel=0.0)
    partition.run()
    assert partition.stats.dropped == {"repeated": 1, "too-old": 1}
    assert partition.reasons() == ["late", "conflict"]
    assert len(partition.predictions) == 500


def test_a_second_replay_teaches_nothing():
    data, partition = boiler_data(1000), Partition()
    for _ in range(2):
        partition.send_data(data)
        partition.run()
    assert len(partition.predictions) == 1000
    assert partition.stats.dropped.total() == 3000
    assert partition.dead_letters == []


def test_a_unit_in_the_wrong_partition_gets_no_second_state_and_is_named_in_the_log(caplog):
    partition = Partition(partitions=4, partition=(partition_of(b"unit-1", 4) + 1) % 4)
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    partition.run(6)
    assert partition.reasons() == ["wrong-partition"] * 3
    assert partition.shard.health().units == 0
    (message,) = caplog.messages
    assert "'unit-1'" in message
    assert "murmur2_random" in message


def test_units_over_the_limit_are_refused_unless_they_have_a_model():
    places = iter([True])
    partition = Partition(admit=lambda: next(places, False))
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    partition.checkpoint()
    partition.restart()
    partition.send(1, key=b"unit-2", fuel=1.0)
    partition.send(1, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    assert partition.reasons() == ["too-many-units"]
    assert partition.row_times() == [0, 1]


def test_a_unit_with_no_model_is_counted_and_named(caplog):
    partition = Partition(BOILER + 'units = ["boiler-*"]')
    partition.send(0, fuel=1.0, air=1.0)
    partition.run()
    assert partition.stats.dropped == {"no-model": 2}
    assert caplog.text.count("'unit-1'") == 1


def test_damaged_records_never_raise_or_touch_another_unit():
    rng, data = np.random.default_rng(0), boiler_data(100)
    clean, noisy = Partition(), Partition()
    sound = orjson.dumps({"ts": [at(1), at(2)], "value": [1.5e300, None], "quality": "good"})
    for _ in range(2000):
        damaged = bytearray(sound)
        for place in rng.integers(len(sound), size=rng.integers(1, 3)):
            damaged[place] = rng.choice(list(b'0123456789e-.,[]{}":'))
        noisy.write(rng.choice(list(data)), bytes(damaged), key=b"unit-2")
    for partition in (clean, noisy):
        partition.send_data(data)
        partition.run(6)
        partition.checkpoint()
    assert noisy.distinct("predictions") == clean.predictions
    assert len(set(noisy.reasons())) >= 3
