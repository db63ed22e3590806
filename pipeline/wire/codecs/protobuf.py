"""Protobuf. Any message is read by its descriptor, and verdicts are written a column at a time."""

import base64
import binascii
import contextlib
import functools
import importlib
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pipeline.compiled import Array
from pipeline.wire.codecs import binary
from pipeline.wire.codecs.codec import Reader, RegistryCodec, Schema
from pipeline.wire.codecs.columns import Column
from pipeline.wire.codecs.maps import Values

_TYPES = {"string": "string", "long": "int64", "time": "int64", "double": "double"}
_TYPES["boolean"] = "bool"
_WIRE_TYPES = {"string": 2, "double": 1}  # the others are varints, which have 0
_FIRST_MESSAGE = b"\0"  # the registry's short form of the path to a file's first message
_MAIN = "olsen-record.proto"
_MARKS = binary.FieldMarks(
    lambda number, field: binary.varint(number << 3 | _WIRE_TYPES.get(field.type, 0)),
    absent=b"",
    is_zigzag=False,
)


class ProtobufCodec(RegistryCodec):
    """Confluent's registry gives a schema as a file descriptor in base64, and others as source."""

    schema_type = "PROTOBUF"

    def reader(self, schema: Schema) -> Reader:
        from google.protobuf import descriptor_pool, message_factory

        pool = descriptor_pool.DescriptorPool()
        for name, serialized in _descriptors({**dict(schema.references), _MAIN: schema.text}):
            file = _add_file(pool, name, serialized)

        @functools.lru_cache(64)
        def message_class(path: tuple[int, ...]) -> Any:
            found, names = file.message_type[path[0]], [file.package]
            for place in path[1:]:
                names.append(found.name)
                found = found.nested_type[place]
            name = ".".join(filter(None, [*names, found.name]))
            return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))

        def read(body: bytes) -> Any:
            path, start = _message_path(body)
            return _plain_message(message_class(path).FromString(body[start:]))

        return read

    def own_schema(self, part: Literal["key", "value"]) -> str:
        fields = binary.VERDICT_FIELDS[: 1 if part == "key" else None]
        lines = []
        for number, field in enumerate(fields, 1):
            label = "optional " if field.is_optional else ""
            comment = "  // nanoseconds since 1970 UTC" if field.type == "time" else ""
            lines.append(f"  {label}{_TYPES[field.type]} {field.name} = {number};{comment}")
        head = f"message {'VerdictKey' if part == 'key' else 'Verdict'} {{"
        return "\n".join(['syntax = "proto3";', "", "package olsen.v1;", "", head, *lines, "}", ""])

    def write(
        self, columns: Mapping[str, Column], bounds: Array, is_frame: bool, head: bytes
    ) -> tuple[Values, Array]:
        return binary.write_verdicts(columns, head + _FIRST_MESSAGE, _MARKS), bounds[:-1]

    def write_key(self, instrument: str) -> bytes:
        mark = _MARKS.present(1, binary.VERDICT_FIELDS[0])
        return _FIRST_MESSAGE + mark + binary.write_string(instrument, is_zigzag=False)

    def read_verdict(self, body: bytes) -> dict[str, Any]:
        return binary.as_plain_verdict(self._verdict_reader(body))

    @functools.cached_property
    def _verdict_reader(self) -> Reader:
        from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

        file = FileDescriptorProto(syntax="proto2")  # in which every field may be absent
        fields = file.message_type.add(name="Verdict").field
        for number, field in enumerate(binary.VERDICT_FIELDS, 1):
            kind = getattr(FieldDescriptorProto, f"TYPE_{_TYPES[field.type].upper()}")
            fields.add(name=field.name, number=number, type=kind, label="LABEL_OPTIONAL")
        text = base64.b64encode(file.SerializeToString()).decode()
        return self.reader(Schema(self.schema_type, text))


def _descriptors(texts: Mapping[str, str]) -> list[tuple[str, bytes]]:
    """Each file's descriptor, after those that it imports. The main file comes last."""
    with contextlib.suppress(binascii.Error):
        return [(name, base64.b64decode(text, validate=True)) for name, text in texts.items()]
    from google.protobuf.descriptor_pb2 import FileDescriptorSet

    importlib.import_module("grpc_tools")  # its absence is no fault of the record
    with tempfile.TemporaryDirectory(prefix="olsen-") as scratch:
        for name, text in texts.items():
            path = Path(scratch, name).resolve()
            if not path.is_relative_to(Path(scratch).resolve()):
                raise ValueError(f"it imports {name!r}, which is no name of a file")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        protoc = [sys.executable, "-P", "-m", "grpc_tools.protoc", "-I.", "--include_imports"]
        done = subprocess.run([*protoc, "-oset", _MAIN], cwd=scratch, capture_output=True)
        if done.returncode:
            raise ValueError(done.stderr.decode(errors="replace").strip())
        files = FileDescriptorSet.FromString(Path(scratch, "set").read_bytes()).file
    return [(file.name, file.SerializeToString()) for file in files]


def _add_file(pool: Any, name: str, serialized: bytes) -> Any:
    """Add a file, after the well-known ones that it imports and that a registry leaves out."""
    from google.protobuf.descriptor_pb2 import FileDescriptorProto

    file = FileDescriptorProto.FromString(serialized)
    file.name = name
    for needed in file.dependency:
        try:
            pool.FindFileByName(needed)
        except KeyError:
            _add_file(pool, needed, _well_known(needed))
    pool.Add(file)
    return file


def _well_known(name: str) -> bytes:
    folder, _, stem = name.removesuffix(".proto").rpartition("/")
    own = "confluent_kafka.schema_registry.confluent"
    packages = {"google/protobuf": "google.protobuf", "google/type": "google.type"}
    packages |= {
        "confluent": own,
        "confluent/type": f"{own}.types",
        "confluent/types": f"{own}.types",
    }
    try:
        return importlib.import_module(f"{packages[folder]}.{stem}_pb2").DESCRIPTOR.serialized_pb
    except (KeyError, ImportError):
        raise ValueError(f"it imports {name}, which is not among its references") from None


def _message_path(body: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, from a count and so many zigzag varints."""
    if body[0] == 0:
        return (0,), 1
    numbers: list[int] = []
    at = number = shift = 0
    while not numbers or len(numbers) <= numbers[0]:
        number |= (body[at] & 127) << shift
        shift += 7
        if shift > 35:
            raise ValueError("the path to its message is damaged")
        if body[at] < 128:
            numbers.append(number >> 1)
            number = shift = 0
        at += 1
    return tuple(numbers[1:]), at


def _plain_message(message: Any) -> Any:
    described = message.DESCRIPTOR
    if described.full_name == "google.protobuf.Timestamp":
        return message.ToJsonString()
    if described.file.name == "google/protobuf/wrappers.proto":
        return _plain_value(described.fields[0], message.value)
    if described.full_name == "confluent.type.Decimal":
        return float(f"{int.from_bytes(message.value, signed=True)}e{-message.scale}")
    fields: dict[str, Any] = {}
    for field in described.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = field.message_type.fields_by_name["value"]
            fields[field.name] = {
                str(key): _plain_value(inner, value[key]) for key in sorted(value)
            }
        elif field.is_repeated:
            fields[field.name] = [_plain_value(field, each) for each in value]
        elif field.has_presence and not message.HasField(field.name):
            fields[field.name] = None
        else:
            fields[field.name] = _plain_value(field, value)
    return fields


def _plain_value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _plain_message(value)
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    # By way of text, a 32-bit float becomes the number that its writer saw.
    return float(str(np.float32(value))) if field.type == field.TYPE_FLOAT else value
