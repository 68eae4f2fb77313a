"""Sparkplug B's messages as readings. Only a node's or a device's last BIRTH says what its DATA means."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from topics.decoding.sparkplug_payload import read_payload, value_of
from topics.message_formats import TagValue
from topics.records import Headers, Origin
from topics.samples import BadRecord

MQTT_TOPIC = re.compile(
    r"spBv1\.0/(?P<group>[^/]+)/(?P<kind>[ND](?:BIRTH|DATA|DEATH|CMD))"
    r'/(?P<node>[^/"]+)(?:/(?P<device>[^/"]+))?'
    r'|(?:^|"|spBv1\.0/)STATE/'
)
SESSION_METRIC = b"bdSeq"
NUMERIC_TYPES = range(1, 12)


class Sender(NamedTuple):
    group: str
    node: str
    device: str
    """Empty for the node itself."""

    def __str__(self) -> str:
        return "/".join(filter(None, self))

    def reading(self, metric: str, time: int | None, value: Any) -> TagValue:
        own = self.device or self.node
        scope = {"group": self.group, "node": self.node, "device": self.device, "sender": own}
        return TagValue((metric, f"{own}/{metric}", f"{self}/{metric}"), time, value, (), (scope,))


@dataclass
class Birth:
    origin: Origin
    sent_ms: int
    session: int | None = None
    names: dict[int, str] = field(default_factory=dict)
    """By alias."""
    datatypes: dict[str, int] = field(default_factory=dict)

    def follows(self, origin: Origin, sent_ms: int) -> bool:
        """True for a message that is read again, from the time of an earlier birth."""
        own = self.origin
        if origin.partition == own.partition:
            return origin.offset < own.offset and origin.stamp_ms <= own.stamp_ms
        return (origin.stamp_ms, sent_ms) < (own.stamp_ms, self.sent_ms)


def addressed(key: bytes | None, headers: Headers | None) -> tuple[str, Sender] | None:
    """A message's kind and sender. None for a host's state or command, which is no measurement."""
    for text in (key, *(value for _, value in headers or ())):
        if text and (match := MQTT_TOPIC.search(text.decode(errors="replace"))):
            if not match["kind"] or match["kind"].endswith("CMD"):
                return None
            return match["kind"], Sender(match["group"], match["node"], match["device"] or "")
    raise BadRecord(
        "missing-key",
        "neither the key nor a header holds the MQTT topic, spBv1.0/GROUP/TYPE/NODE, which names the sender; "
        "have the connector put it in one",
    )


def sending_order(key: bytes | None, headers: Headers | None, content: bytes) -> tuple[float, bool]:
    """Among messages that reached Kafka in the same millisecond. A node's death is dated when it connects."""
    address = addressed(key, headers)
    kind = address[0] if address else ""
    return float("inf") if kind == "NDEATH" else read_payload(content).timestamp, "BIRTH" not in kind


class EdgeNodes:
    """Give it each node's messages in the order in which they were sent."""

    def __init__(self) -> None:
        self.births: dict[Sender, Birth] = {}
        self.changed: set[Sender] = set()
        """Those whose birth is new or void, until the owner has stored that."""
        self._heard_ms: dict[tuple[str, str], int] = {}

    def readings(self, kind: str, sender: Sender, content: bytes, origin: Origin) -> Iterator[TagValue]:
        payload = read_payload(content)
        if kind.endswith("DEATH"):
            yield from self._death(sender, payload, origin)
            return
        born, birth = kind.endswith("BIRTH"), self.births.get(sender)
        if born:
            birth = self._birth(sender, payload, origin)
        elif birth is None or birth.follows(origin, payload.timestamp):
            birth = Birth(origin, 0)
        heard_ms, unknown = payload.timestamp, 0
        for name, metric in flattened(payload.metrics, birth.names):
            datatype = metric.datatype or birth.datatypes.get(name, 0)
            # Only its datatype tells a negative integer from a large one.
            if not name or (not datatype and metric.WhichOneof("value") in ("int_value", "long_value")):
                unknown += 1
                continue
            time = metric.timestamp or payload.timestamp
            if born and not metric.is_historical:
                time = max(time, payload.timestamp)  # however old, it is the value now
            heard_ms = max(heard_ms, time)
            if not metric.HasField("template_value"):
                yield sender.reading(name, time or None, value_of(metric, datatype))
        self._heard_ms[sender[:2]] = heard_ms
        if unknown:
            raise BadRecord(
                "no-birth",
                f"no BIRTH of {str(sender)[:200]!r} gives the name and type of {unknown} of these metrics; "
                "have its node send one, with Node Control/Rebirth or a restart",
            )

    def _birth(self, sender: Sender, payload: Any, origin: Origin) -> Birth:
        for void in self._family(sender):
            del self.births[void]
            self.changed.add(void)
        birth = self.births[sender] = Birth(origin, payload.timestamp, session_of(payload))
        self.changed.add(sender)
        for name, metric in flattened(payload.metrics, birth.names):
            if name:
                birth.datatypes[name] = metric.datatype
                if metric.HasField("alias"):
                    birth.names[metric.alias] = name
        return birth

    def _death(self, sender: Sender, payload: Any, origin: Origin) -> Iterator[TagValue]:
        birth, session = self.births.get(sender), session_of(payload)
        if birth and None not in (birth.session, session) and birth.session != session:
            return  # the will of an earlier connection, which the MQTT broker has only now missed
        # By the node's own clock where possible, so that its next birth comes after.
        is_dated = sender.device and payload.timestamp
        heard_ms = self._heard_ms.get(sender[:2]) or (0 if is_dated else origin.stamp_ms)
        died_ms = max(heard_ms + 1, payload.timestamp)
        for dead in self._family(sender):
            for name, datatype in self.births[dead].datatypes.items():
                if datatype in NUMERIC_TYPES:
                    yield dead.reading(name, died_ms, None)

    def _family(self, sender: Sender) -> list[Sender]:
        """A device, or a node with its devices."""
        if sender.device:
            return [sender] if sender in self.births else []
        return [each for each in self.births if each[:2] == sender[:2]]


def session_of(payload: Any) -> int | None:
    return next((m.long_value or m.int_value for m in payload.metrics if m.name == SESSION_METRIC), None)


def flattened(metrics: Any, names: dict[int, str], folder: str = "") -> Iterator[tuple[str, Any]]:
    """Each metric by its name, or "" if that is unknown. A template's members are named as in a folder."""
    for metric in metrics:
        if metric.name:
            name = folder + metric.name.decode(errors="replace")
        else:
            name = names.get(metric.alias, "") if metric.HasField("alias") else ""
        if metric.template_value.is_definition:
            continue
        yield name, metric
        if name and metric.HasField("template_value"):
            for member in metric.template_value.metrics:
                member.timestamp = member.timestamp or metric.timestamp
            yield from flattened(metric.template_value.metrics, names, f"{name}/")
