"""Where a table's bytes come from: a file, standard input, or the inside of an archive."""

import bz2
import contextlib
import gzip
import hashlib
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from pipeline.errors import InputError
from pipeline.files.formats.json_document import MAX_DOCUMENT_BYTES, copy_tables, may_be_document
from pipeline.files.formats.unread import Unread, is_hidden, is_named_as_note, is_prose
from pipeline.files.formats.workbook import copy_sheets, is_workbook

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Unpack = Callable[[IO[bytes]], Any]

STANDARD_INPUT = "standard input"
MAX_NESTING = 3
_COMPRESSIONS: dict[bytes, tuple[str, Unpack]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", zstd.open),
    b"\x50\x2a\x4d\x18": ("zstd", zstd.open),  # a skippable frame, with which pzstd begins
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind; save it as .xlsx or CSV",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"FEA1": "Feather of version 1; save it as version 2 or as Parquet",
}
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE_BYTES = 1 << 16
_DAMAGE = (
    OSError,
    EOFError,
    NotImplementedError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    zstd.ZstdError,
)


def is_ascii(data: bytes) -> bool:
    """Whether bytes are plain ASCII text. UTF-16 of the same letters has zero bytes."""
    return data.isascii() and b"\0" not in data


def detect_encoding(data: bytes) -> str:
    """The encoding of a text's first line that is not ASCII, so a later bad byte costs its row."""
    if is_ascii(data):
        return "utf-8"
    import chardet  # slow to load, and most files do without it

    first = re.search(rb"[\x80-\xff][^\r\n]*", data)
    if first and b"\0" not in data:
        data = data[: first.end()]
    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data))
    return found["encoding"] or "utf-8"


def decode(data: bytes) -> str:
    """Bytes as text, in the encoding that they seem to have."""
    return data.decode(detect_encoding(data), "backslashreplace")


@dataclass
class ByteSource:
    """Bytes that can be read again and again, unpacked on the way."""

    name: str
    path: Path
    size: int
    """Its share of the file on disk, in bytes."""

    layers: tuple[tuple[str, Unpack], ...] = ()
    start: int = 0
    """Where that share begins, for a member of an archive."""

    position: int = 0
    """How much of `size` the latest reading has covered."""

    partition: tuple[tuple[str, str], ...] = ()
    """The columns that its folders' names give it, as in `symbol=IBM/`."""

    copy_of: str = ""
    """The user's format, if these bytes are a copy in another."""

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes."""
        with self._open() as (_, stream):
            yield stream

    def chunks(self, first: int, later: int) -> Iterator[bytes]:
        """The unpacked bytes, in one chunk of size `first` and then chunks of size `later`."""
        with self._open() as (file, stream):
            size = first
            while chunk := stream.read(size):
                self.position = min(file.tell() - self.start, self.size)
                yield chunk
                size = later

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file on disk, and its unpacked bytes. Several readings may be open at once."""
        try:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(self.path.open("rb"))
                stream: IO[bytes] = file
                for _, unpack in self.layers:
                    stream = stack.enter_context(unpack(stream))
                yield file, stream
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise InputError(f"{self.name}: cannot read it: {cause}") from None

    def head(self) -> bytes:
        """The first bytes, which tell the format."""
        with self.open() as stream:
            return stream.read(512)

    def first_text(self) -> str:
        """The first lines, in the encoding that they seem to have."""
        with self.open() as stream:
            return decode(stream.read(_SAMPLE_BYTES))

    def digest(self) -> str:
        """A short hash of the path and the content."""
        with self.open() as stream:
            digest = hashlib.sha256(os.fsencode(os.path.realpath(self.name)))
            while chunk := stream.read(1 << 20):
                digest.update(chunk)
        return digest.hexdigest()[:16]


Found = ByteSource | Unread


def find_sources(path: str | Path, cleanup: contextlib.ExitStack) -> list[Found]:
    """The tables at a path: one, or those in a folder, an archive or a workbook. "-" is stdin.

    Whatever else lies there is listed as unread.
    """
    name, path = str(path), Path(path)
    try:
        if name == "-":
            name, path = STANDARD_INPUT, _copy(sys.stdin.buffer, cleanup)
        elif path.is_dir():
            found = list(_in_folder(path, cleanup, above=()))
            return _require_ticks(found, f"{name}: the folder has no files of ticks")
        elif not path.is_file():
            with path.open("rb") as pipe:
                path = _copy(pipe, cleanup)
        return list(_unpack(ByteSource(name, path, path.stat().st_size), cleanup))
    except OSError as error:
        raise InputError(f"{error.filename or name}: cannot read it: {error.strerror}") from None


def _in_folder(
    folder: Path, cleanup: contextlib.ExitStack, above: tuple[Path, ...]
) -> Iterator[Found]:
    """`above` are the folders that lead here, by their real paths."""
    above = (*above, folder.resolve())
    for path in sorted(folder.iterdir()):
        if is_hidden(path.name):
            yield Unread(str(path), "it is hidden")
        elif path.is_dir() and path.resolve() in above:
            yield Unread(str(path), "it is a link to a folder that is being read")
        elif path.is_dir():
            key, mark, value = path.name.partition("=")
            for each in _in_folder(path, cleanup, above):
                if mark and isinstance(each, ByteSource):
                    each.partition = ((key, unquote(value)), *each.partition)
                yield each
        elif path.exists() and not path.is_file():
            yield Unread(str(path), "it is no ordinary file")
        else:
            yield from _unless_note(ByteSource(str(path), path, path.stat().st_size), cleanup)


def _in_archive(
    members: list[zipfile.ZipInfo], source: ByteSource, cleanup: contextlib.ExitStack
) -> list[Found]:
    if any(member.filename in ("[Content_Types].xml", "mimetype") for member in members):
        raise InputError(f"{source.name}: this is an office document; save it as .xlsx or CSV")
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source.name}: the archive has a password; unpack it first")
    files = [_member(source, member) for member in members if not member.is_dir()]
    if not files:
        raise InputError(f"{source.name}: the archive is empty")
    if len(files) == 1:
        return list(_unpack(files[0], cleanup))
    found: list[Found] = []
    for file in files:
        if PurePosixPath(file.name).name.startswith("."):
            found.append(Unread(file.name, "it is hidden"))
        else:
            found += _unless_note(file, cleanup)
    return _require_ticks(found, f"{source.name}: the archive has no files of ticks")


def _unless_note(source: ByteSource, cleanup: contextlib.ExitStack) -> Iterator[Found]:
    name = PurePosixPath(source.name.lower())
    if is_named_as_note(name.name):
        yield Unread(source.name, "its name is not that of ticks")
    elif name.suffix in ("", ".txt") and is_prose(source.first_text()):
        yield Unread(source.name, "it has no rows of numbers")
    else:
        yield from _unpack(source, cleanup)


def _require_ticks(found: list[Found], message: str) -> list[Found]:
    if not any(isinstance(each, ByteSource) for each in found):
        raise InputError(message)
    return found


def _scratch(cleanup: contextlib.ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="olsen-")))


def _copy(stream: IO[bytes], cleanup: contextlib.ExitStack) -> Path:
    """A pipe can be read only once, and guessing a layout takes more than one look."""
    path = _scratch(cleanup) / "input"
    with path.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return path


def _unpack(source: ByteSource, cleanup: contextlib.ExitStack) -> Iterator[Found]:
    if len(source.layers) > MAX_NESTING:
        raise InputError(f"{source.name}: packed over {MAX_NESTING} deep; unpack it first")
    head = source.head()
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(f"{source.name}: this is {what}")
    if head[257:262] == b"ustar":
        raise InputError(f"{source.name}: this is a tar archive; unpack it first")
    layer = next((how for magic, how in _COMPRESSIONS.items() if head.startswith(magic)), None)
    if layer:
        yield from _unpack(replace(source, layers=(*source.layers, layer)), cleanup)
    elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with source.open() as stream, zipfile.ZipFile(stream) as archive:
            members = sorted(archive.infolist(), key=lambda member: member.filename)
            if is_workbook(members):
                sheets = _as_sources(copy_sheets(source.name, stream, _scratch(cleanup)), "Excel")
                yield from _require_ticks(sheets, f"{source.name}: no sheet holds a table of ticks")
                return
        yield from _in_archive(members, source, cleanup)
    else:
        yield from _in_json_document(source, cleanup) or [source]


def _in_json_document(source: ByteSource, cleanup: contextlib.ExitStack) -> list[Found]:
    """The lists of ticks in a file that is one JSON value. Any other file gives none."""
    start = source.first_text().lstrip()
    if not may_be_document(start):
        return []
    with source.open() as stream:
        data = stream.read(MAX_DOCUMENT_BYTES + 1)
    if len(data) <= MAX_DOCUMENT_BYTES:
        return _as_sources(copy_tables(source.name, decode(data), _scratch(cleanup)), "JSON")
    if start.startswith("["):
        raise InputError(
            f"{source.name}: a JSON array of over 256 MB; give one tick to a line: jq -c '.[]'"
        )
    return []


def _as_sources(copies: Iterable[tuple[str, Path | None]], copy_of: str) -> list[Found]:
    """A sheet or a list that has no copy is one that was passed over."""
    return [
        ByteSource(name, path, path.stat().st_size, copy_of=copy_of)
        if path
        else Unread(name, "it is hidden, or holds no table of ticks")
        for name, path in copies
    ]


def _member(source: ByteSource, member: zipfile.ZipInfo) -> ByteSource:
    def unzip(stream: IO[bytes]) -> IO[bytes]:
        return zipfile.ZipFile(stream).open(member)

    name, layers = f"{source.name}/{member.filename}", (*source.layers, ("zip", unzip))
    return ByteSource(name, source.path, member.compress_size, layers, member.header_offset)
