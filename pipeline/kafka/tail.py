"""Any record as one line of JSON."""

import msgspec
from confluent_kafka import Message

from pipeline.kafka.reading import to_record
from pipeline.wire.encoding import BadRecord, decode_map
from pipeline.wire.records import CAUSE


def json_line(record: Message, whole: bool = False) -> bytes:
    """The record's value; or the `whole` record, if asked or if the value says too little."""
    headers = dict(to_record(record).headers)
    try:
        value = msgspec.json.encode(decode_map(record.value())[0])
    except (BadRecord, TypeError, RecursionError):
        value, whole = msgspec.json.encode(_text(record.value())), True
    if whole or CAUSE in headers:
        value = msgspec.json.encode(
            {
                "partition": record.partition(),
                "offset": record.offset(),
                "key": _text(record.key()),
                "headers": {name: _text(content) for name, content in headers.items()},
                "value": msgspec.Raw(value),
            }
        )
    return value + b"\n"


def _text(content: bytes | None) -> str | None:
    return None if content is None else content.decode(errors="backslashreplace")
