"""Kafka Connect's JSON, United Manufacturing Hub's, and records that are not JSON at all."""

import gzip
import pickle
import random
import struct
from base64 import b64encode

import orjson
import pytest

from app.plant import parse_plant
from producers.bridge import Splitter
from tests.formats import sparkplug_node
from tests.pipeline.driver import BOILER, Partition, at
from topics.decoding.decoder import Decoder
from topics.errors import UserError
from topics.gateway import MessageFormat
from topics.keys import partition_of
from topics.samples import BadRecord

SAMPLE = {"ts": at(0), "value": -16.7}
DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
STRING_KEY = orjson.dumps({"schema": {"type": "string", "optional": False}, "payload": "unit-1"})


def connect_struct(value_schema, value):
    fields = [{"type": "int64", "field": "ts"}, {**value_schema, "field": "value"}]
    return {"schema": {"type": "struct", "fields": fields}, "payload": {"ts": at(0), "value": value}}


def measured(partition):
    partition.run(10)
    return [(row["unit"], row["outputs"]["steam"]["measured"]) for row in partition.predictions]


@pytest.mark.parametrize("channels", ["", '[channels]\nsteam.gateway.topic = "t"'])
@pytest.mark.parametrize(
    ("record", "value"),
    [
        (connect_struct({"type": "double"}, -16.7), -16.7),
        (connect_struct({"type": "double"}, "NaN"), None),
        (connect_struct(DECIMAL, "+Xo="), -16.7),
        (connect_struct(DECIMAL, -16.7), -16.7),
        (connect_struct(DECIMAL, None), None),
        ({"schema": None, "payload": SAMPLE}, -16.7),
        ({"schema": {"type": "string"}, "payload": orjson.dumps(SAMPLE).decode()}, -16.7),
        ({"schema": {"type": "bytes"}, "payload": b64encode(orjson.dumps(SAMPLE)).decode()}, -16.7),
        (b64encode(orjson.dumps(SAMPLE)).decode(), -16.7),
    ],
)
def test_connects_values(channels, record, value):
    partition = Partition(channels + BOILER)
    partition.write("steam", record, STRING_KEY)
    assert (measured(partition), partition.dead_letters) == ([("unit-1", value)], [])


def test_paths_may_still_spell_out_the_envelope():
    paths = 'topic = "t", time = "payload.ts", value = "payload.value"'
    partition = Partition(f"[channels]\nsteam.gateway = {{ {paths} }}" + BOILER)
    partition.write("steam", connect_struct({"type": "double"}, 3))
    assert measured(partition) == [("unit-1", 3)]


@pytest.mark.parametrize(
    ("key", "name"),
    [
        (STRING_KEY, b"unit-1"),
        (b'"unit-1"', b"unit-1"),
        (b'{"unit": "unit-1"}', b"unit-1"),
        (b'{"schema": {"type": "struct", "fields": []}, "payload": {"id": 7}}', b"7"),
        (b'{"schema": {"type": "bytes"}, "payload": "dW5pdC0x"}', b"unit-1"),
        (b'{"schema": null, "payload": null}', None),
        (b'"A" mill', b'"A" mill'),
        (b"{north}", b"{north}"),
    ],
)
def test_connects_keys(key, name):
    assert Decoder().key(key) == name


def test_a_key_of_several_fields_names_no_unit():
    partition = Partition()
    partition.write("steam", SAMPLE, b'{"schema": null, "payload": {"site": 1, "unit": 2}}')
    assert (measured(partition), partition.reasons()) == ([], ["bad-key"])


def test_the_bridge_unwraps_both_and_rekeys():
    splitter = Splitter(MessageFormat(tag_path="tag"), {"steam": "P"})
    value = orjson.dumps({"schema": None, "payload": {**SAMPLE, "tag": "P"}})
    assert splitter.split(STRING_KEY, value) == ({("unit-1", "steam"): [(at(0), -16.7)]}, None)


def test_umh_has_its_tag_in_the_key():
    splitter = Splitter(MessageFormat(format="umh"), {"steam": "umh.v1.acme.{unit}._raw.steam"})
    read = ({("b1", "steam"): [(at(0), 3)]}, None)
    assert splitter.split(b"umh.v1.acme.b1._raw.steam", b'{"timestamp_ms": %d, "value": 3}' % at(0)) == read
    assert splitter.split(b"umh.v1.acme.b1._raw", b'{"timestamp_ms": %d, "steam": 3}' % at(0)) == read
    assert splitter.split(b"umh.v1.acme.b1._orders", b'{"order": "x"}') == ({}, None)
    assert splitter.split(b"umh.v1.acme.b1._raw.steam", None) == ({}, None)
    assert splitter.split(None, b'{"value": 3}')[1].reason == "missing-key"


@pytest.mark.parametrize("name", ["umh", "sparkplug"])
def test_a_format_that_is_not_keyed_by_unit_points_to_the_bridge(name):
    with pytest.raises(UserError, match=f"brsl bridge --format {name}"):
        parse_plant(f'[channels]\nfuel.gateway = {{ topic = "t", format = "{name}", tag = "a" }}' + BOILER)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\0\0\0\0\x07\x80\xa0\xab\xfe\xf9b", "Schema Registry record, with the schema id 7; set schema_r"),
        (sparkplug_node.payload(at(0), sparkplug_node.metric(alias=1, double=1)), "--format sparkplug"),
        (b"\x08\x96\x01\x11" + struct.pack("<d", 1.5), "Protobuf with no schema id"),
        (gzip.compress(b"{}", mtime=0), "gzip data; leave compression"),
        (pickle.dumps(SAMPLE), "pickle"),
        (b"\x82\xa2ts\x01\xa5value\x02", "MessagePack"),
        (b"\xa2bts\x01evalue\x02", "CBOR"),
        (b"Obj\x01\x04\x14avro.codec", "Avro container"),
        (orjson.dumps(SAMPLE).decode().encode("utf-16"), "UTF-16"),
        (orjson.dumps(SAMPLE).decode().encode("utf-16-be"), "UTF-16"),
        ('{"unit": "°C"}'.encode("latin-1"), "JSON that is not in UTF-8"),
        (struct.pack(">d", 16.7), "bare binary number"),
        (b"drum,unit=b1 pressure=16.7 1700000000000000000\n", 'data_format = "json"'),
        (b"Struct{ts=1,value=2}", "JsonConverter"),
        (b"\xf6\xf7\xf8\xf9\xfa", "binary data of no known kind"),
        (b'{"ts": 1, "value": NaN}', "not valid JSON"),
    ],
)
def test_a_record_that_is_not_json_is_told_what_it_looks_like(content, words):
    partition = Partition()
    partition.write("steam", content)
    partition.run()
    (letter,) = partition.dead_letters
    assert letter["reason"] == "malformed"
    assert words in letter["detail"]
    splitter = Splitter(MessageFormat(format="kepware"), {"steam": "P"})
    assert splitter.split(b"unit-1", content)[1].detail == letter["detail"]


def test_no_bytes_raise_anything_but_a_bad_record():
    chance, decoder, refused = random.Random(0), Decoder(), 0
    seeds = [STRING_KEY, orjson.dumps(connect_struct(DECIMAL, "+Xo=")), b"\0\0\0\0\1\2", b'"\\ud800"']
    for _ in range(3000):
        content = bytearray(chance.choice([*seeds, chance.randbytes(chance.randrange(1, 20))]))
        content[chance.randrange(len(content))] = chance.choice(b'\0\x01"0{[x\xff')
        for decode in (decoder.document, decoder.key, decoder.binary):
            try:
                decode(bytes(content))
            except BadRecord:
                refused += 1
    assert 1000 < refused < 8000


@pytest.mark.slow
def test_a_unit_lives_where_its_producer_hashed_the_wrapped_key():
    own = partition_of(STRING_KEY, 16)
    assert own != partition_of(b"unit-1", 16)
    partition = Partition(partition=own, partitions=16)
    partition.write("steam", SAMPLE, STRING_KEY)
    assert (measured(partition), partition.dead_letters) == ([("unit-1", -16.7)], [])
