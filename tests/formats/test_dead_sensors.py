"""However a gateway says that a sensor is dead, its value is not used, and is no longer held."""

import orjson
import pytest

from producers.bridge import Splitter, encode_samples
from tests.infra.common import START
from tests.infra.test_gateway import ISO, read
from tests.pipeline.driver import BOILER, Partition, at
from topics.gateway import MessageFormat

LATER = "2025-01-01T00:00:01Z"
BAD, UNCERTAIN, SUB_NORMAL = 0x808C_0000, 0x4000_0000, 0x4095_0000
GOOD_TEXT = "The operation succeeded. StatusGood (0x0)"
REPORTS = ["StatusBadSensorFailure (0x808C0000)", "The value is uncertain. StatusUncertain (0x40000000)"]
CHANNELS = ("fuel", "air", "steam")


@pytest.mark.parametrize(
    ("field", "status", "sample"),
    [
        (0, SUB_NORMAL, (0, None)),
        (0.0, {"Code": SUB_NORMAL}, (0, None)),
        ("0", {"Symbol": "UncertainSubNormal"}, (0, None)),
        (False, UNCERTAIN, (0, None)),
        (4, SUB_NORMAL, (0, 4)),
        (0, 0, (0, 0)),
        ({"Value": 0}, SUB_NORMAL, (0, 0)),
        ({"Type": 23, "Body": {"Value": {"Type": 11, "Body": 4}, "Status": UNCERTAIN}}, 0, (0, 4)),
        ({"Type": 23, "Body": {"Value": {"Type": 11, "Body": 4}, "Status": BAD}}, 0, (0, None)),
        ({"UaType": 23, "Value": {"UaType": 11, "Value": 4, "SourceTimestamp": LATER}}, 0, (1000, 4)),
        ({"UaType": 23, "Value": {"Value": 4, "Status": {"Code": BAD}}}, 0, (0, None)),
        ({"Value": {"Type": 19, "Body": BAD}}, 0, (0, None)),
        ({"Value": 4, "Status": 0x408F_0000}, 0, (0, None)),
        ({"Value": 4, "Status": {"Symbol": "UncertainLastUsableValue"}}, 0, (0, None)),
        ({"Value": 4, "SourceTimestamp": "0001-01-01T00:00:00Z", "ServerTimestamp": LATER}, 0, (1000, 4)),
        ({"Value": 4, "SourceTimestamp": "1601-01-01T00:00:00Z"}, 0, (0, 4)),
    ],
)
def test_opc_ua(field, status, sample):
    message = {"Timestamp": ISO, "Status": status, "Payload": {"P": field}}
    assert read(message, format="opc-ua", tag="P") == ([sample], None)


def test_an_opc_ua_structure_is_not_taken_for_its_value_field():
    message = {"Timestamp": ISO, "Payload": {"P": {"Value": {"Value": 4, "Valid": False}}}}
    assert read(message, format="opc-ua", tag="P") == ([], "bad-value")


def test_opc_das_last_usable_value():
    message = {"ts": START, "value": 4, "q": 0x44}
    assert read(message, quality="q", quality_scheme="opc-da") == ([(0, None)], None)


def listener_metrics():
    """As `opcua_listener` sends them with source times. Fuel moves at 0 and 9, and is dead from 4 on."""

    def metric(channel, second, quality=GOOD_TEXT):
        return {"name": "opcua", "fields": {channel: 1.5, "Quality": quality}, "timestamp": at(second)}

    for second in range(12):
        if second in (0, 9):
            yield metric("fuel", second)
        yield from (metric("air", second), metric("steam", second))
        if second in (4, 6):
            yield metric("fuel", 0, REPORTS[second == 4])


def rows_without_fuel(partition):
    rows = partition.distinct("predictions")
    assert len(rows) == 12
    assert partition.dead_letters == []
    return [(row["ts"] - at(0)) // 1000 for row in rows if row["status"] == "missing-input"]


def deliver(partition, records, pace):
    for channel, value in records:
        partition.write(channel, value)
        if pace != "backlog":
            partition.run(6)
        if pace == "restarts":
            partition.checkpoint()
            partition.restart()
    partition.run(6)


@pytest.mark.parametrize("pace", ["backlog", "live", "restarts"])
def test_telegrafs_report_under_the_last_good_time_ends_a_hold(pace):
    gateway = '{}.gateway = {{ topic = "t", format = "telegraf", time_unit = "ms", tag = "{}" }}\n'
    tables = "".join(gateway.format(name, name) for name in CHANNELS)
    partition = Partition(f'[channels]\nfuel.hold = "1m"\n{tables}{BOILER}')
    metrics, scans = list(listener_metrics()), []
    for metric in metrics:  # a scan at a time, so that no channel is merely late
        if scans and scans[-1][-1]["timestamp"] == metric["timestamp"]:
            scans[-1].append(metric)
        else:
            scans.append([metric])
    deliver(partition, [("fuel", {"metrics": scan}) for scan in scans], pace)
    # Live, row 4 has closed before the report comes.
    assert rows_without_fuel(partition) == list(range(4 if pace == "backlog" else 5, 9))


def test_the_same_report_ends_a_hold_through_the_bridge():
    splitter = Splitter(MessageFormat(format="telegraf", time_unit="ms"), {name: name for name in CHANNELS})
    partition = Partition(f'[channels]\nfuel.hold = "1m"\n{BOILER}')
    for metric in listener_metrics():
        samples, _ = splitter.split(b"unit-1", orjson.dumps(metric))
        for (_, channel), pairs in samples.items():
            partition.write(channel, encode_samples(pairs))
        if "steam" in metric["fields"]:
            partition.run(6)
    assert rows_without_fuel(partition) == [5, 6, 7, 8]
