"""Where an output goes: to a file that is none of the inputs, a folder, or standard output."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from pipeline.errors import InputError
from pipeline.storage.atomic import replacing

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
    with replacing(target) as file:
        yield file


def is_folder(target: Place) -> bool:
    """Whether an output ends in a slash, or is a folder already."""
    if not target or str(target) == "-":
        return False
    return str(target).endswith(("/", os.sep)) or Path(target).is_dir()
