"""A place on disk for what must wait and would not fit in memory."""

import io
import os
import tempfile
from typing import IO, NamedTuple

import polars as pl

from pipeline.errors import InputError


class Extent(NamedTuple):
    """Where in a spool something lies."""

    start: int
    size: int


class Spool:
    """A temporary file without a name, so that it vanishes however the process ends."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def put(self, data: bytes | memoryview) -> Extent:
        """Store bytes."""
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 - see close
            start = self._file.seek(0, os.SEEK_END)
            return Extent(start, self._file.write(data))
        except OSError as error:
            raise InputError(
                f"cannot hold rows in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room"
            ) from None

    def get(self, extent: Extent) -> bytes:
        """Fetch stored bytes."""
        assert self._file is not None
        self._file.seek(extent.start)
        return self._file.read(extent.size)

    def put_frame(self, frame: pl.DataFrame) -> Extent:
        """Store a frame."""
        return self.put(frame.write_ipc(None, compression="lz4").getbuffer())

    def get_frame(self, extent: Extent) -> pl.DataFrame:
        """Fetch a stored frame."""
        return pl.read_ipc(io.BytesIO(self.get(extent)))

    def close(self) -> None:
        """Free the disk. The spool can be used again."""
        if self._file is not None:
            self._file.close()
            self._file = None
