"""Replacing files so that a crash leaves the old one or the new one, whole."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

from pipeline.errors import InputError


@contextlib.contextmanager
def replacing(target: str | Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `target` if the block ends without an error."""
    target = Path(target)
    try:
        if target.exists() and not target.is_file():
            with target.open("wb") as device:  # such as /dev/null, which must stay itself
                yield device
            return
        path = Path(os.path.realpath(target))
        draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            publish({path: draft})
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror or error}") from None


def publish(drafts: Mapping[Path, Path]) -> None:
    """Rename the draft of each path into place, in order. The drafts must have been synced."""
    for path, draft in drafts.items():
        path.parent.mkdir(exist_ok=True)
        draft.replace(path)
    for folder in {path.parent for path in drafts}:
        with contextlib.suppress(OSError):  # some folders can be written to, but not synced
            sync(folder)


def sync(path: Path) -> None:
    """Make a file's content, or a folder's new names, outlast a loss of power."""
    if sys.platform != "win32":  # which cannot open a folder
        with _descriptor(path) as descriptor:
            os.fsync(descriptor)


@contextlib.contextmanager
def locked(folder: Path, *, wait: bool) -> Iterator[None]:
    """Keep other processes out of a folder. Without `wait`, a busy one raises BlockingIOError."""
    if sys.platform == "win32":  # which has no such lock
        yield
        return
    import fcntl

    with _descriptor(folder) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


@contextlib.contextmanager
def _descriptor(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
