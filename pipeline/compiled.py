"""Decorators that compile the hot loops with Numba, on first use."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy.typing as npt

Record: TypeAlias = Any
"""One element of a structured array. Kernels get it by reference and read `record.field`."""

Array: TypeAlias = npt.NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_SHARED_FOLDERS = ("operators", "ticks")


def kernel(function: Function) -> Function:
    """Compile a function that other kernels call. It may not allocate arrays.

    Without allocation there is no reference counting, which would cost more than the formulas.
    Division by zero gives infinity or NaN, as in NumPy.
    """
    options: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, release the GIL in it, and cache it on disk.

    Numba would notice only a change to the function's own file, and run stale code after a
    change to a kernel that it calls. So the cache's folder is named for all of those sources.
    """
    folder = Path(function.__code__.co_filename).parent
    config: Any = numba.config
    usual = config.CACHE_DIR
    config.CACHE_DIR = str(Path(usual or cache_folder() / "kernels") / _fingerprint(folder))
    try:
        return cast(Function, numba.njit(error_model="numpy", nogil=True, cache=True)(function))
    finally:
        config.CACHE_DIR = usual


def cache_folder() -> Path:
    """Where the project keeps what it can fetch or compile again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "olsen"


@functools.cache
def _fingerprint(folder: Path) -> str:
    digest = hashlib.blake2b(Path(__file__).read_bytes(), digest_size=8)
    for source in (folder, *(_PACKAGE / name for name in _SHARED_FOLDERS)):
        for path in sorted(source.glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
