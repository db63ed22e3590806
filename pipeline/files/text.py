"""Text in any usual encoding and line ending, as blocks of whole UTF-8 lines."""

import codecs
import itertools
from collections.abc import Iterator

from pipeline.errors import InputError
from pipeline.files.sources import Source

LONGEST_LINE = 1 << 20
FIRST_BLOCK = 1 << 18
"""Small, since guessing a layout reads no further."""

BLOCK = 1 << 22

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def guess_encoding(head: bytes) -> str:
    """Tell an encoding by its byte-order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def line_blocks(source: Source, encoding: str) -> Iterator[bytes]:
    """Blocks that each end with a line feed."""
    rest, first = b"", True
    for chunk, following in itertools.pairwise(itertools.chain(_recoded(source, encoding), [None])):
        assert chunk is not None
        text = rest + (chunk.removeprefix(codecs.BOM_UTF8) if first else chunk)
        if following is None and not text.endswith(b"\n"):
            text += b"\n"
        # A carriage return at the very end may be half of a Windows line end.
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        rest, first = text[end:], False
        if _has_long_line(text):
            raise InputError(f"{source.name}: a line is over 1 MB long; give one tick to a line")
        if end:
            yield _tidy(text[:end])


def _has_long_line(text: bytes) -> bool:
    at = 0
    while at + LONGEST_LINE < len(text):
        window = at, at + LONGEST_LINE + 1
        at = (text.rfind(b"\n", *window) + 1) or (text.rfind(b"\r", *window) + 1)
        if not at:
            return True
    return False


def _recoded(source: Source, encoding: str) -> Iterator[bytes]:
    chunks = source.chunks(FIRST_BLOCK, BLOCK)
    try:
        "".encode(encoding)
        if codecs.lookup(encoding).name == "utf-8":
            yield from chunks
        else:
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
    except (LookupError, UnicodeError):
        raise InputError(
            f"{source.name}: cannot read it as {encoding!r}; give an --encoding such as cp1252"
        ) from None


def _tidy(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block if block.isascii() else block.decode(errors="olsen-cp1252").encode()


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """What is not UTF-8 was most likely saved by a Western spreadsheet."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("olsen-cp1252", _as_windows_text)
