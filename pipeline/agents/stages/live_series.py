"""The market's series in a stage, from a topic of verdicts and from the ticks of the build-up."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox
from pipeline.agents.stages.derived import read_verdicts
from pipeline.compiled import Array
from pipeline.market.series import MarketSeries
from pipeline.settings import Settings
from pipeline.storage import pack, unpack
from pipeline.ticks.accepted import ACCEPTED, Accepted, Marks

_HOLDING, _FORMAT = "\0holding", "olsen-holding"


def warm_up_series() -> None:
    """Compile what a `LiveSeries` needs."""
    ticks = Accepted(["X"], np.zeros(1, ACCEPTED))
    verdicts = ticks.beside({"bid": [1.0], "ask": [1.0], "accepted": [True]})
    for settings in (Settings(), Settings(defaults={"calendar": "XNYS"})):
        MarketSeries(settings).add(verdicts, Marks(np.zeros(1), np.zeros(1), np.zeros(1)))


class LiveSeries:
    """Ticks that wait for others to confirm their stamps are let go when the instrument is idle."""

    def __init__(
        self, job: Job, source: str, globs: Sequence[str], state: Mapping[str, bytes]
    ) -> None:
        self._job, self._source, self._globs = job, source, globs
        self._series = MarketSeries(job.settings, state)
        self._holding: dict[str, float] = {}  # when each instrument that holds ticks last had one
        if _HOLDING in state:
            self._holding = unpack(_FORMAT, state[_HOLDING])

    def process(self, batch: Batch, out: Outbox) -> Iterator[Accepted]:
        """The series that a batch gives, in one or more parts."""
        (names, ticks), is_accepted = self.read(batch)
        return self.follow(Accepted(names, ticks[is_accepted]), batch, out)

    def read(self, batch: Batch) -> tuple[Accepted, Array]:
        """The ticks of a batch with their prices, and which of them are accepted."""
        found = read_verdicts(self._job, batch, self._source, self._globs)
        if found is None:
            return Accepted([], np.zeros(0, ACCEPTED)), np.zeros(0, np.bool_)
        return self._series.prices(*found)

    def follow(self, accepted: Accepted, batch: Batch, out: Outbox) -> Iterator[Accepted]:
        """The series at accepted ticks that have been `read`, and at any that are let go."""
        now = int(batch.now * 10**9)
        if len(accepted.ticks):
            yield self._series.follow(accepted, now)
            for name, _ in accepted.rows_by_instrument():
                self._holding.pop(name, None)
                if self._series.is_holding(name):
                    self._holding[name] = batch.now
        quiet_since = batch.watermark - self._job.settings.worker.idle_seconds
        idle = [name for name, heard in self._holding.items() if batch.final or heard < quiet_since]
        if idle:
            out.has_changed_state = True
            self._holding = {name: at for name, at in self._holding.items() if name not in idle}
            yield self._series.release(idle, now)

    def is_holding(self, name: str) -> bool:
        """Whether some of an instrument's ticks may yet be let go."""
        return name in self._holding

    def save(self) -> dict[str, bytes]:
        return self._series.save() | {_HOLDING: pack(_FORMAT, self._holding)}
