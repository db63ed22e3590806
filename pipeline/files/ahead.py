"""Letting one stage of a stream work while the next is busy."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Batch = TypeVar("Batch")


def one_ahead(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Make the next batch on another thread while the caller has the last one."""
    source = iter(batches)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, source, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, source, None)
            yield batch
