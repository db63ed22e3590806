"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from pipeline.errors import InputError

Place = str | Path | None


def refuse_overwriting(target: Place, inputs: Iterable[Place]) -> None:
    """Stop if `target` is one of `inputs`, under whatever name."""
    if target is None or str(target) == "-":
        return
    for other in (each for each in inputs if each is not None):
        is_same = os.path.realpath(target) == os.path.realpath(other)
        with contextlib.suppress(OSError, ValueError):
            found = os.fstat(sys.stdin.fileno()) if str(other) == "-" else Path(other).stat()
            is_same = os.path.samestat(Path(target).stat(), found) and Path(target).is_file()
        if is_same:
            raise InputError(f"{target}: this would overwrite {other}; choose another name")


@contextlib.contextmanager
def atomic_file(target: Place, inputs: Iterable[Place] = ()) -> Iterator[IO[bytes]]:
    """A file that takes the place of `target` if the block ends well. None or "-" is stdout."""
    if target is None or str(target) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    refuse_overwriting(target, inputs)
    path = Path(os.path.realpath(target))
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        if Path(target).exists() and not Path(target).is_file():
            with Path(target).open("wb") as device:  # such as /dev/null, which must stay itself
                yield device
            return
        try:
            with draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror or error}") from None


def is_folder(target: Place) -> bool:
    """Whether an output ends in a slash, or is a folder already."""
    return str(target or "-") != "-" and (
        str(target).endswith(("/", os.sep)) or Path(str(target)).is_dir()
    )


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
