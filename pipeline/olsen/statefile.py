"""State files: many instruments' checkpoints in one file."""

import os
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import msgpack

from pipeline.errors import InputError

NAME = "olsen-state"
VERSION = 1


@dataclass(frozen=True)
class StateFile:
    """Checkpoints by instrument, and the file cleaner's rows that are still owed a verdict."""

    checkpoints: dict[str, bytes]
    pending: bytes = b""


def read_state(path: str | Path) -> StateFile:
    """Open a state file."""
    try:
        content = msgpack.unpackb(Path(path).read_bytes())
        if content["format"] != NAME:
            raise ValueError
        if content["version"] != VERSION:
            raise InputError(f"{path} has format {content['version']!r}; upgrade to read it")
        if zlib.crc32(content["pending"]) != content["crc32"]:
            raise ValueError
        return StateFile(dict(content["checkpoints"]), content["pending"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read the state: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        raise InputError(f"{path} is not a state file, or it is damaged") from None


def write_state(path: str | Path, state: StateFile) -> None:
    """Write a state file so that a crash leaves the old one or the new one, whole."""
    content = {
        "format": NAME,
        "version": VERSION,
        "checkpoints": state.checkpoints,
        "pending": state.pending,
        "crc32": zlib.crc32(state.pending),
    }
    try:
        with tempfile.TemporaryDirectory(prefix=".olsen-", dir=Path(path).parent) as folder:
            draft = Path(folder, "state")
            with draft.open("wb") as file:
                file.write(msgpack.packb(content))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write the state: {error.strerror}") from None
