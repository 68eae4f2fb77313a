"""Protobuf records, read with their registered schema alone."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from datetime import UTC
from pathlib import Path
from typing import Any

# Puts the files that schemas import with no reference, Google's and Confluent's, in the default pool.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from topics.decoding.as_json import scaled
from topics.decoding.lookalikes import read_varint

COMPILE_TIMEOUT_S = 60
MAIN_FILE = "brsl-registered-schema.proto"
IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")

Files = dict[str, Any]
"""File descriptors by name, each after those that it imports."""


class ProtobufReader:
    def __init__(self, text: str, references: Mapping[str, str]) -> None:
        files: Files = {}
        for name, source in {**references, MAIN_FILE: text}.items():
            if name not in files:
                add_file(files, name, source)
        self._pool, self._file = descriptor_pool.DescriptorPool(), files[MAIN_FILE]
        for file in files.values():
            self._pool.Add(file)
        self._classes: dict[tuple[int, ...], Any] = {}

    def __call__(self, body: bytes) -> Any:
        """The body opens with the place of its message in the schema: zigzag numbers, after their count."""
        count, at = read_varint(body, 0)
        place = []
        for _ in range(count >> 1):
            index, at = read_varint(body, at)
            place.append(index >> 1)
        return fields_of(self._class_at(tuple(place) or (0,)).FromString(body[at:]))

    def _class_at(self, place: tuple[int, ...]) -> Any:
        if place not in self._classes:
            name, messages = self._file.package, self._file.message_type
            for index in place:
                name, messages = f"{name}.{messages[index].name}", messages[index].nested_type
            descriptor = self._pool.FindMessageTypeByName(name.lstrip("."))
            self._classes[place] = message_factory.GetMessageClass(descriptor)
        return self._classes[place]


def add_file(files: Files, name: str, source: str) -> None:
    """A registry gives the text of a schema, or its descriptor in base64 if it was registered so."""
    if re.fullmatch(r"[A-Za-z0-9+/=]+", source):
        file = FileDescriptorProto.FromString(base64.b64decode(source))
        add_standard_files(files, file.dependency)
    else:
        add_standard_files(files, IMPORT.findall(source))
        file = compiled(source, files)
    file.name = name
    files[name] = file


def add_standard_files(files: Files, names: Iterable[str]) -> None:
    for name in names:
        if name not in files:
            try:
                standard = descriptor_pool.Default().FindFileByName(name)
            except KeyError:
                continue  # the compiler names it, unless the import was in a comment
            file = FileDescriptorProto.FromString(standard.serialized_pb)
            add_standard_files(files, file.dependency)
            files[name] = file


def compiled(source: str, files: Files) -> Any:
    """protoc sees an empty folder and the descriptors so far, so an import can reach nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, MAIN_FILE).write_text(source, encoding="utf-8")
        Path(folder, "known").write_bytes(FileDescriptorSet(file=files.values()).SerializeToString())
        protoc = "import sys; from grpc_tools import _protoc_compiler as c; "
        protoc += "sys.exit(c.run_main([word.encode() for word in sys.argv]))"
        options = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=out", MAIN_FILE]
        done = subprocess.run(
            [sys.executable, "-c", protoc, *options],
            cwd=folder,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMPILE_TIMEOUT_S,
            check=False,
        )
        if faults := done.returncode and re.findall(f"{MAIN_FILE}:(?!.*warning:)(.*)", done.stderr):
            raise ValueError(faults[0].strip())
        done.check_returncode()
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]


def fields_of(message: Any) -> Any:
    """A plain proto3 field that is left out is 0. One that can tell it was not set is null."""
    descriptor = message.DESCRIPTOR
    if descriptor.full_name == "google.protobuf.Timestamp":
        return message.ToDatetime(UTC)
    if descriptor.full_name == "confluent.type.Decimal":
        return scaled(message.value, message.scale)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    if descriptor.file.name == "google/protobuf/struct.proto":
        return json_format.MessageToDict(message)
    content: dict[str, Any] = {}
    for field in descriptor.fields:
        item = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            values = field.message_type.fields_by_name["value"]
            content[field.name] = {str(key): value_of(values, item[key]) for key in sorted(item)}
        elif field.is_repeated:
            content[field.name] = [value_of(field, each) for each in item]
        elif field.has_presence and not message.HasField(field.name):
            content[field.name] = None
        else:
            content[field.name] = value_of(field, item)
    return content


def value_of(field: Any, item: Any) -> Any:
    if field.message_type:
        return fields_of(item)
    if field.enum_type and item in field.enum_type.values_by_number:
        # By Protobuf's style guide, the enum Quality has QUALITY_UNSPECIFIED and QUALITY_GOOD.
        prefix = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", field.enum_type.name).upper() + "_"
        name = field.enum_type.values_by_number[item].name.removeprefix(prefix)
        return None if name == "UNSPECIFIED" else name
    return None if item == "" else item
