"""Avro. fastavro reads any schema, and verdicts are written a column at a time."""

import functools
import io
import json
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from pipeline.compiled import Array
from pipeline.ticks.verdict_fields import Field
from pipeline.wire.codecs import binary
from pipeline.wire.codecs.codec import Reader, RegistryCodec, Schema
from pipeline.wire.codecs.columns import Column
from pipeline.wire.codecs.maps import Values

_TIME = {"type": "long", "logicalType": "timestamp-nanos"}


def _branch(_: int, field: Field) -> bytes:
    """An optional field is the union ["null", TYPE], and starts with its branch's zigzag number."""
    return b"\2" if field.is_optional else b""


_MARKS = binary.FieldMarks(_branch, absent=b"\0", is_zigzag=True)


class AvroCodec(RegistryCodec):
    schema_type = "AVRO"

    def reader(self, schema: Schema) -> Reader:
        import fastavro

        named: dict[str, Any] = {}
        for _, text in schema.references:
            fastavro.parse_schema(json.loads(text), named)
        described = json.loads(schema.text)
        parsed = fastavro.parse_schema(described, named)
        fields = described.get("fields", ()) if isinstance(described, dict) else ()
        singles = [each["name"] for each in fields if _is_single(each["type"])]

        def read(body: bytes) -> Any:
            stream = io.BytesIO(body)
            found: Any = fastavro.schemaless_reader(stream, parsed, None)
            if stream.tell() != len(body):
                raise ValueError("bytes are left over, so another schema wrote it")
            for name in singles:  # by way of text, it becomes the number that its writer saw
                if type(found[name]) is float:
                    found[name] = float(str(np.float32(found[name])))
            return found

        return read

    def own_schema(self, part: Literal["key", "value"]) -> str:
        if part == "key":
            return '"string"'
        fields = []
        for field in binary.VERDICT_FIELDS:
            kind = _TIME if field.type == "time" else field.type
            own = {"type": ["null", kind], "default": None} if field.is_optional else {"type": kind}
            fields.append("    " + json.dumps({"name": field.name, **own}))
        head = '{\n  "type": "record",\n  "name": "Verdict",\n  "namespace": "olsen.v1",\n'
        return head + '  "fields": [\n' + ",\n".join(fields) + "\n  ]\n}\n"

    def write(
        self, columns: Mapping[str, Column], bounds: Array, is_frame: bool, head: bytes
    ) -> tuple[Values, Array]:
        return binary.write_verdicts(columns, head, _MARKS), bounds[:-1]

    def write_key(self, instrument: str) -> bytes:
        return binary.write_string(instrument, is_zigzag=True)

    def read_verdict(self, body: bytes) -> dict[str, Any]:
        return binary.as_plain_verdict(self._verdict_reader(body))

    @functools.cached_property
    def _verdict_reader(self) -> Reader:
        """It is told of no logical type, so that times stay whole nanoseconds."""
        text = self.own_schema("value").replace(json.dumps(_TIME), '"long"')
        return self.reader(Schema(self.schema_type, text))


def _is_single(kind: Any) -> bool:
    """Whether a field's floats have 32 bits."""
    return kind == "float" or (isinstance(kind, list) and "float" in kind and "double" not in kind)
