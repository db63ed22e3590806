"""Dated checkpoint files: a folder for each date, with a file for each partition."""

import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path

from pipeline.agents.stage import Job
from pipeline.errors import InputError
from pipeline.olsen.statefile import StateFile, write_state

log = logging.getLogger("olsen")

_DATES = "????-??-??T??????Z"


class Archive:
    """A date's file is written as soon as all that came before that date has been processed."""

    def __init__(self, job: Job, partition: int) -> None:
        self._settings = job.settings.worker
        self._folder = Path(self._settings.archive_folder or job.data / job.prefix / "checkpoints")
        self._name = f"{job.prefix}-{partition}.state"
        self._done = 0.0

    def write_if_due(
        self, complete_until: float, checkpoints: Callable[[], dict[str, bytes]]
    ) -> None:
        date = complete_until - complete_until % self._settings.archive_seconds
        if date <= self._done or not self._settings.archive_keep:
            return
        self._done = date
        path = self._folder / time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(date)) / self._name
        try:
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                write_state(path, StateFile(checkpoints()))
                self._prune()
        except (OSError, InputError) as error:
            # The changelog is what keeps the state safe, so a full disk here must not stop ticks.
            log.error("no dated checkpoint was written: %s", error)

    def _prune(self) -> None:
        for old in sorted(self._folder.glob(f"{_DATES}/{self._name}"))[
            : -self._settings.archive_keep
        ]:
            old.unlink()
            with contextlib.suppress(OSError):  # other partitions' files are still there
                old.parent.rmdir()
