"""Gateways' own messages as samples: `[channels.NAME.gateway]` in the plant file, and `brsl bridge`."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from topics import message_formats
from topics.message_formats import Path, TagValue, as_name, find, lookup, objects, wrong_shape
from topics.plant_tables import PlantTable
from topics.samples import EARLIEST_MS, BadRecord, read_time, shown

KNOWN_FORMATS = {
    "telegraf": message_formats.telegraf,
    "opc-ua": message_formats.opc_ua,
    "kepware": message_formats.kepware,
}
BRIDGED_FORMATS = ("umh", "sparkplug")
"""Their keys name tags or nodes, and so do not bring a unit's channels to one worker."""
PATH_KEYS = ("each", "tag_path", "time", "value", "quality", "quality_scheme")
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NUMBER = re.compile(r"[+-]?([0-9]{1,40}(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
ABSENT = object()
# Uncertain by name, but the value is a dead source's last, or a placeholder until its first.
OPC_UA_NO_READING = (0x408F, 0x4090, 0x4092)
OPC_DA_LAST_USABLE = 0x44


def parse_path(path: object) -> Path:
    """Keys joined by dots, or a list of keys where a key has a dot of its own."""
    keys = path.removeprefix("$.").split(".") if isinstance(path, str) else path
    if not isinstance(keys, list) or not keys or not all(isinstance(key, str) and key for key in keys):
        raise ValueError('must be a path such as "fields.flow", or a list of keys such as ["tags", "FI.PV"]')
    if isinstance(path, str) and re.search(r"[\[\]*]", path):
        raise ValueError('has no brackets or wildcards: write "values.0.v", or name the list with `each`')
    return tuple(keys)


def check_topic_name(topic: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise ValueError("must be a topic's name: up to 249 letters, digits, '.', '_' and '-'")
    return topic


JsonPath = Annotated[Path, BeforeValidator(parse_path)]


class MessageFormat(PlantTable):
    """A known gateway's format, or `json` with the paths to a reading's parts."""

    format: Literal["json", "telegraf", "opc-ua", "kepware", "umh", "sparkplug"] = "json"
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    each: JsonPath | None = None
    tag_path: JsonPath | None = None
    time: JsonPath = ("ts",)
    value: JsonPath = ("value",)
    quality: JsonPath | None = None
    quality_scheme: Literal["opc-ua", "opc-da", "boolean"] | None = None

    @model_validator(mode="after")
    def check_paths_apply(self) -> Self:
        given = [key for key in PATH_KEYS if key in self.model_fields_set]
        if given and self.format != "json":
            raise ValueError(f"the format {self.format} fixes {given[0]}; leave out one of the two")
        if self.quality_scheme and not self.quality:
            raise ValueError("quality_scheme needs quality, the path to it")
        return self

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.each, self.tag_path, self.time, self.value, self.quality) if path]

    def readings(self, document: Any, key: str = "") -> Iterator[TagValue]:
        for message in objects(document, "the message"):
            if self.format == "umh":
                yield from message_formats.umh(message, key)
            else:
                yield from KNOWN_FORMATS.get(self.format, self.readings_by_path)(message)

    def readings_by_path(self, message: dict[str, Any]) -> Iterator[TagValue]:
        for item in objects(lookup(message, self.each), ".".join(self.each)) if self.each else [message]:
            scopes = (item, message)
            time, value = find(scopes, self.time), find(scopes, self.value, ABSENT)
            name = as_name(find(scopes, self.tag_path))
            if self.tag_path and name is None:
                raise wrong_shape(f"the message has no tag's name at {'.'.join(self.tag_path)}")
            if value is ABSENT and time is None:
                raise wrong_shape(f"the message has neither {'.'.join(self.time)} nor {'.'.join(self.value)}")
            # With no value and no name, it is a message about some other channel.
            if value is not ABSENT or name is not None:
                yield TagValue(
                    () if name is None else (name,), time, value, (find(scopes, self.quality),), scopes
                )

    def sample(self, reading: TagValue) -> tuple[int, float]:
        """Epoch milliseconds, and the value or NaN."""
        ts = epoch_ms(reading.time, self.time_unit or ("s" if self.format == "telegraf" else "ms"))
        scheme = {"json": self.quality_scheme, "kepware": None}.get(self.format, "opc-ua")
        if any(is_bad(quality, scheme) for quality in reading.qualities if quality is not None):
            return ts, math.nan
        return ts, as_number(reading.value)


class GatewayFormat(MessageFormat):
    """One channel on a topic that is keyed by unit. Other channels may share the topic."""

    topic: str
    tag: str | None = None

    @field_validator("topic")
    @classmethod
    def check_topic(cls, topic: str) -> str:
        return check_topic_name(topic)

    @model_validator(mode="after")
    def check_tag(self) -> Self:
        if self.format in BRIDGED_FORMATS:
            raise ValueError(
                f"{self.format} is not keyed by unit, so workers cannot read it directly; give the channel "
                f"a `tag` in place of `gateway`, and run `brsl bridge --format {self.format}`"
            )
        names_tags = self.format != "json" or self.tag_path is not None
        if names_tags and self.tag is None:
            raise ValueError("needs tag, the name of this channel in the gateway's messages")
        if self.tag is not None and not names_tags:
            raise ValueError("tag needs a format, or tag_path to say where a message names its tag")
        return self

    def read(self, document: Any, unit: str = "") -> tuple[list[tuple[int, float]], BadRecord | None]:
        """This channel's usable samples in a parsed message, and the first fault among the rest."""
        tag = self.tag and self.tag.replace("{unit}", unit)
        samples, first_problem = [], None
        try:
            for reading in self.readings(document):
                if tag is None or tag in reading.names:
                    try:
                        samples.append(self.sample(reading))
                    except BadRecord as problem:
                        first_problem = first_problem or problem
        except BadRecord as problem:
            first_problem = first_problem or problem
        return sorted(samples, key=lambda sample: sample[0]), first_problem


def reach_into_envelope(paths: Iterable[Path]) -> bool:
    """Paths may spell out Kafka Connect's `payload`. Its envelope is then left on."""
    return any(path[0] == "payload" for path in paths)


def epoch_ms(time: Any, unit: str) -> int:
    if time is None:
        raise BadRecord("bad-time", "the reading has no time; have the gateway send one, or correct its path")
    if isinstance(time, str) and NUMBER.fullmatch(time):
        time = int(time) if time.isdecimal() else float(time)
    if type(time) is not int and type(time) is not float:
        return read_time(time)
    # These bounds are a factor of a thousand apart, so exactly one unit fits any time.
    if not EARLIEST_MS * 10**6 <= time * NANOSECONDS[unit] < EARLIEST_MS * 10**9:
        fits = [u for u, ns in NANOSECONDS.items() if EARLIEST_MS * 10**6 <= time * ns < EARLIEST_MS * 10**9]
        fix = f"set the time unit to {fits[0]}" if fits else "check the gateway's clock"
        raise BadRecord("bad-time", f"{shown(time)} is not a time in {unit} since 1970; {fix}")
    return time * NANOSECONDS[unit] // 10**6 if type(time) is int else round(time * NANOSECONDS[unit] / 10**6)


def as_number(value: Any) -> float:
    """Gateways send switches as booleans, and 64-bit integers, NaN and infinities as text."""
    if value is None or value in ("NaN", "Infinity", "-Infinity"):
        return math.nan
    if isinstance(value, int | float) or (isinstance(value, str) and NUMBER.fullmatch(value)):
        with suppress(OverflowError):
            if math.isfinite(number := float(value)):
                return number
    if value is ABSENT:
        raise wrong_shape("the reading has no value")
    raise BadRecord("bad-value", f"{shown(value)} is not a value; map this channel to a tag that is a number")


def is_bad(quality: Any, scheme: str | None) -> bool:
    """Uncertain values are used, as on the sample topics. A bare number is never guessed at."""
    if isinstance(quality, dict) and scheme == "opc-ua":
        # The code is left out when it is 0, which is Good.
        quality = quality.get("Code", quality.get("Symbol", 0))
    if isinstance(quality, str):
        word = quality.strip().lower()
        if code := re.search(r"(?:^|\()(0x[0-9a-f]{1,8}|[0-9]{1,10})\)?$", word):
            quality = int(code[1], 16 if "x" in code[1] else 10)  # as in Telegraf's "OK (0x0)"
        elif word.startswith(("good", "uncertain", "bad")) or word in ("true", "false", "ok"):
            stale = re.search("last[ _]?usable|initial[ _]?value", word)
            return bool(stale) or word.startswith(("bad", "false"))
    if isinstance(quality, bool):
        return not quality
    if isinstance(quality, int):
        if scheme == "opc-ua" and -(2**31) <= quality < 2**32:
            return bool(quality & 0x8000_0000) or quality >> 16 in OPC_UA_NO_READING
        if scheme == "opc-da" and 0 <= quality < 2**16:
            # The quality bits are 11 for good, 01 for uncertain and 00 for bad.
            return not quality & 0x40 or quality & 0xFC == OPC_DA_LAST_USABLE
        if scheme == "boolean" and quality in (0, 1):
            return not quality
    fix = f"it is not one of {scheme}" if scheme else "0 is good in some schemes and bad in others"
    raise BadRecord(
        "bad-quality", f"cannot read the quality {shown(quality)}: {fix}; set the quality scheme that fits"
    )
