"""Reading records in bulk agrees with reading them one by one."""

import numpy as np
import pytest

from app.pipeline.single_samples import UNREAD, read_singles
from tests.pipeline.driver import CLOCK_MS, T0, Partition, at
from topics.samples import MAX_AHEAD_MS, BadRecord, read_json, read_samples

SPELLINGS = [
    b'{"ts":%d,"value":-1.25e-3}' % T0,
    b'{"ts": %d, "value": 18446744073709551617}' % T0,
    b'{"ts":%d,"value":null}' % T0,
    b'{"value":0.1,"ts":%d,"quality":"good"}' % T0,
]


def assert_agree(contents):
    for content, ts, value in zip(contents, *read_singles(contents), strict=True):
        if ts != UNREAD:
            times, values, problem = read_samples(read_json(content), 2**62)
            assert problem is None
            np.testing.assert_equal((times, values), ([ts], [value]))


def test_the_common_spellings_are_read_and_the_rest_are_left():
    others = [b"null", b"", b"{", b'{"ts":[%d],"value":[1]}' % T0, b'{"ts":%d,"value":true}' % T0, b" " * 300]
    assert read_singles(SPELLINGS + others)[0].tolist() == [T0] * 4 + [UNREAD] * 6
    assert_agree(SPELLINGS)


@pytest.mark.parametrize("value", [b"1.2.3", b"1,2", b"-", b"1e999", b"nul", b"01", b""])
def test_a_malformed_value_costs_its_neighbours_nothing(value):
    bad = b'{"ts":%d,"value":%b}' % (T0, value)
    with pytest.raises(BadRecord):
        read_json(bad)
    ts, values = read_singles([SPELLINGS[0], bad, SPELLINGS[0]])
    assert (ts.tolist(), values[::2].tolist()) == ([T0, UNREAD, T0], [-1.25e-3] * 2)


def test_whatever_is_read_of_mangled_records_is_right():
    rng, letters = np.random.default_rng(0), list(b' ,:{}[]"0019-+.eEnul\\\0\xff')
    for _ in range(2000):
        contents = [bytearray(SPELLINGS[index]) for index in rng.integers(len(SPELLINGS), size=3)]
        for content in contents[:2]:
            place = int(rng.integers(len(content) + 1))
            content[place : place + rng.choice([0, 1, 1, 99])] = rng.choice(letters, rng.integers(2)).tolist()
        assert_agree(list(map(bytes, contents)))


def test_each_sample_is_judged_by_the_broker_s_stamp_on_its_own_record():
    partition = Partition()
    partition.send(0, fuel=1.0, air=1.0, steam=1.0)
    partition.run()
    for second in (1, 2, 3):
        partition.send(second, fuel=1.0)
    stamps = at(1) - MAX_AHEAD_MS - 1, at(2) - MAX_AHEAD_MS, CLOCK_MS
    for record, stamp in zip(partition.logs[partition.topic("fuel")][1:], stamps, strict=True):
        record.timestamp, record.timestamp_type = stamp, 1
    partition.run()
    assert partition.reasons() == ["future"]
    assert partition.shard.health().waiting_samples == 2
