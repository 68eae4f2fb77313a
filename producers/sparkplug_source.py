"""A Sparkplug B topic for the bridge. Births are kept in a compacted topic, as they may be months old."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import orjson

from producers.gateway_reader import Incoming
from topics.admin import TopicSpec, ensure_topics
from topics.connection import KafkaSettings
from topics.decoding.decoder import Decoder
from topics.errors import RunError
from topics.message_formats import TagValue
from topics.publisher import Publisher
from topics.records import Origin
from topics.samples import BadRecord
from topics.sparkplug import Birth, EdgeNodes, Sender, addressed, sending_order
from topics.topic_reader import TopicReader

MAX_BIRTH_BYTES = 8 * 1024 * 1024


class SparkplugSource:
    def __init__(self, settings: KafkaSettings, topic: str, decoder: Decoder) -> None:
        self._settings, self._topic, self._decoder = settings, topic, decoder
        self._store = f"{settings.prefix}.sparkplug-births"
        self._nodes = EdgeNodes()

    def create_store(self) -> None:
        config = {"max.message.bytes": MAX_BIRTH_BYTES}
        ensure_topics(self._settings, [TopicSpec(self._store, compacted=True, config=config)])

    def read(self, incoming: Incoming) -> Iterable[TagValue]:
        if (address := addressed(self._key(incoming), incoming.headers)) is None:
            return ()
        return self._nodes.readings(*address, self._content(incoming), incoming.origin)

    def rank(self, incoming: Incoming) -> tuple[int, float, bool]:
        """Keyed by MQTT topic, one node's births, data and deaths lie in different partitions."""
        try:
            order = sending_order(self._key(incoming), incoming.headers, self._content(incoming))
        except BadRecord:
            order = 0, False
        return incoming.origin.stamp_ms, *order

    def _key(self, incoming: Incoming) -> bytes | None:
        with suppress(BadRecord):
            return self._decoder.key(incoming.key, incoming.headers)
        return incoming.key

    def _content(self, incoming: Incoming) -> bytes:
        return self._decoder.binary(incoming.value or b"", incoming.headers)

    def load(self) -> None:
        with TopicReader(self._settings, self._store) as reader:
            stored = {record.key() or b"": record.value() for record in reader.to_end()}
        self._nodes = EdgeNodes()
        try:
            for key, value in stored.items():
                topic, *sender = key.decode().split("/")
                if topic == self._topic and value:
                    self._nodes.births[Sender(*sender)] = decode_birth(orjson.loads(value))
        except (ValueError, LookupError, TypeError):
            raise RunError(
                f"{self._store} holds a record that is not the bridge's. Delete that topic, "
                "start the bridge, and have the nodes send their births again."
            ) from None

    def save(self, publisher: Publisher) -> None:
        """Returns once the births that have changed are in Kafka."""
        nodes = self._nodes
        for sender in nodes.changed:
            value = encode_birth(nodes.births[sender]) if sender in nodes.births else None
            publisher.send(self._store, "/".join([self._topic, *sender]).encode(), value)
        if nodes.changed:
            publisher.flush()
            nodes.changed.clear()


def encode_birth(birth: Birth) -> bytes:
    return orjson.dumps(
        {
            "origin": birth.origin._asdict(),
            "sent_ms": birth.sent_ms,
            "session": birth.session,
            "names": list(birth.names.items()),
            "datatypes": birth.datatypes,
        }
    )


def decode_birth(stored: dict[str, Any]) -> Birth:
    origin, names = Origin(**stored["origin"]), dict(stored["names"])
    return Birth(origin, stored["sent_ms"], stored["session"], names, stored["datatypes"])
