"""Text in any usual encoding and line ending, as blocks of whole UTF-8 lines."""

import codecs
import itertools
from collections.abc import Iterator

from pipeline.errors import InputError
from pipeline.files.formats.sources import ByteSource, detect_encoding, is_ascii

MAX_LINE_BYTES = 1 << 20
FIRST_BLOCK = 1 << 18
"""Small, since guessing a layout reads no further."""

BLOCK = 1 << 22

MAX_BLANK_LINES = 2_000_000
"""More than a spreadsheet has rows. Lines with content make up for blank ones."""

MAX_BLANK_BYTES = 1 << 26
_BLANK = b' \t\r\n,;|"\x1a\0'


def line_blocks(source: ByteSource, encoding: str | None) -> Iterator[bytes]:
    """Blocks that each end with a line feed. Without an `encoding`, it is detected."""
    rest = b""
    chunks = _refusing_blanks(source.name, _as_utf8(source, encoding))
    for chunk, following in itertools.pairwise(itertools.chain(chunks, [b""])):
        text = rest + chunk
        if not following and not text.endswith(b"\n"):
            text += b"\n"
        if _has_long_line(text):
            raise InputError(f"{source.name}: a line is over 1 MB long; give one tick to a line")
        # A carriage return at the very end may be half of a Windows line end.
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        rest = text[end:]
        if end:
            yield _with_line_feeds(text[:end])


def _refusing_blanks(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Refuse a file that is nearly all blank. A small archive can unpack to gigabytes of that."""
    lines = size = 0
    for chunk in chunks:
        # If three small samples have content, the chunk is ordinary and need not be counted.
        samples = (chunk[at : at + 256] for at in (0, len(chunk) // 2, max(len(chunk) - 256, 0)))
        if all(len(sample.translate(None, _BLANK)) > len(sample) // 8 for sample in samples):
            lines, size = max(lines - len(chunk) // 16, 0), max(size - len(chunk), 0)
        else:
            content = len(chunk.translate(None, _BLANK))
            lines += max(chunk.count(b"\n"), chunk.count(b"\r")) - content
            size += len(chunk) - 100 * content
        if lines > MAX_BLANK_LINES or size > MAX_BLANK_BYTES:
            raise InputError(f"{name}: over 2 million lines or 64 MB of it are blank; remove them")
        yield chunk


def _has_long_line(text: bytes) -> bool:
    at = 0
    while at + MAX_LINE_BYTES < len(text):
        window = at, at + MAX_LINE_BYTES + 1
        at = (text.rfind(b"\n", *window) + 1) or (text.rfind(b"\r", *window) + 1)
        if not at:
            return True
    return False


def _as_utf8(source: ByteSource, encoding: str | None) -> Iterator[bytes]:
    """The first chunk that is not ASCII tells the encoding, however late in the file it comes."""
    chunks = source.chunks(FIRST_BLOCK, BLOCK)
    for chunk in chunks:
        if encoding is None and is_ascii(chunk):
            yield chunk
            continue
        start = chunk + next(chunks, b"")  # since the chunk may end inside that first character
        encoding = encoding or detect_encoding(start)
        try:
            "".encode(encoding)  # which refuses codecs that are not for text, such as hex
            remaining = itertools.chain([start], chunks)
            for text in codecs.iterdecode(remaining, encoding, "backslashreplace"):
                yield text.removeprefix("\ufeff").encode()
        except (LookupError, UnicodeError):
            raise InputError(
                f"{source.name}: cannot read it as {encoding!r}; give an --encoding such as cp1252"
            ) from None


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:  # which is far quicker to find out than that there is no \r\n
        return block
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
