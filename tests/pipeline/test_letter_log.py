import tracemalloc
from logging.handlers import BufferingHandler

import orjson

from app.pipeline.letter_log import LONGEST_DETAIL, MOST_KINDS, LetterLog, log
from app.pipeline.shard import Shard
from app.worker.logs import JsonFormatter, TextFormatter, is_news
from tests.pipeline.driver import Partition
from topics.samples import BadRecord


def test_a_reason_on_a_channel_is_named_once_with_its_unit_and_fix(caplog):
    partition = Partition()
    for second in range(3):
        partition.send(second, fuel="high")
        partition.send(second, b"unit-2", fuel="low")
    partition.run()
    (message,) = caplog.messages
    assert message.startswith("dead letter bad-value, unit 'unit-1', channel 'fuel': ")
    assert partition.dead_letters[0]["detail"] in message
    assert "send a number or null" in message
    assert is_news(caplog.records[0])
    assert len(partition.dead_letters) == 6

    # As after a rebalance: the process keeps its stats.
    partition.shard.close()
    partition.shard = Shard(partition.plant, load={}.get, stats=partition.stats, **partition.options)
    partition.send(4, fuel="high", air="high")
    partition.write("fuel", {}, key=None)
    partition.run()
    assert sorted(each.partition(":")[0] for each in caplog.messages[1:]) == [
        "dead letter bad-value, unit 'unit-1', channel 'air'",
        "dead letter missing-key, no unit, channel 'fuel'",
    ]


def test_users_text_stays_text(monkeypatch):
    # Not through pytest's own capture, whose report cannot carry a lone surrogate between processes.
    held = BufferingHandler(capacity=10)
    monkeypatch.setattr(log, "handlers", [held])
    monkeypatch.setattr(log, "propagate", False)
    LetterLog().note(BadRecord("bad-value", "%d\n\x1b[2J\ud800 is not a value"), "%s\u202e", "fuel")
    (record,) = held.buffer
    line = TextFormatter().format(record)
    assert line.isprintable()
    assert r"unit '%s\u202e', channel 'fuel': %d\n\x1b[2J\ud800 is" in line
    assert "%d\n\x1b[2J" in orjson.loads(JsonFormatter().format(record))["message"]


def test_a_long_detail_keeps_its_cause_and_its_fix(caplog):
    LetterLog().note(BadRecord("malformed", f"cause {'x' * 100_000}; the fix"), "unit-1", "fuel")
    (message,) = caplog.messages
    assert ": cause x" in message
    assert "x; the fix." in message
    assert len(message) < 2 * LONGEST_DETAIL


def test_the_log_and_the_memory_are_bounded_and_a_new_reason_is_still_named(caplog):
    letters, late = LetterLog(), BadRecord("late", "raise the grace")
    for number in range(MOST_KINDS):
        letters.note(late, "unit-1", f"tag-{number}")
    tracemalloc.start()
    for number in range(20_000):
        letters.note(late, f"unit-{number}", f"other-{number}")
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 100_000
    assert len(caplog.messages) == MOST_KINDS
    for channel in ("fuel", "air"):
        letters.note(BadRecord("future", "set the clock"), "unit-1", channel)
    assert len(caplog.messages) == MOST_KINDS + 1
