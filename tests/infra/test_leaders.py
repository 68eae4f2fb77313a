from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from topics import leaders

LOOK_UPS = {
    "bounds": (lambda consumer: leaders.bounds(consumer, "t", 0), (3, 9)),
    "offset_at": (lambda consumer: leaders.offset_at(consumer, "t", 0, 1000), 5),
}


class StaleConsumer:
    """Fails with each error in turn, and gets past one only by asking for metadata."""

    def __init__(self, *codes):
        self.errors = [KafkaError(code) for code in codes]

    def list_topics(self, topic, timeout):
        del self.errors[0]

    def get_watermark_offsets(self, place, timeout):
        if self.errors:
            raise KafkaException(self.errors[0])
        return 3, 9

    def offsets_for_times(self, places, timeout):
        return [SimpleNamespace(error=self.errors[0] if self.errors else None, offset=5)]


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr(leaders, "PAUSE_S", 0)


@pytest.mark.parametrize(("look_up", "answer"), LOOK_UPS.values(), ids=LOOK_UPS)
def test_a_look_up_outlasts_a_change_of_leader_but_not_a_refusal_or_its_time(look_up, answer, monkeypatch):
    moving = KafkaError._TIMED_OUT, KafkaError.NOT_LEADER_FOR_PARTITION, KafkaError.OFFSET_NOT_AVAILABLE
    assert look_up(StaleConsumer(*moving)) == answer
    with pytest.raises(KafkaException, match="TOPIC_AUTHORIZATION_FAILED"):
        look_up(StaleConsumer(KafkaError.TOPIC_AUTHORIZATION_FAILED))
    monkeypatch.setattr(leaders, "REQUEST_TIMEOUT_S", -1)
    with pytest.raises(KafkaException, match="_TIMED_OUT"):
        look_up(StaleConsumer(*moving))
