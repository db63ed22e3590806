"""The two stages that write each portfolio's value at risk."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.agents.gather import Gather
from pipeline.agents.lineup import Lineup
from pipeline.agents.publishing import wire_through
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Wiring
from pipeline.agents.uptime import Uptime
from pipeline.kafka.cluster import Cluster
from pipeline.operators.portfolio import Portfolio
from pipeline.settings import Settings
from pipeline.ticks.accepted import ACCEPTED
from pipeline.wire.rows import Risk, encode_rows

_UPTIME, _LINEUP, _COVARIANCE = "uptime", "lineup/", "covariance/"


class Portfolios(Gather):
    """From PREFIX.realtime to PREFIX.portfolios."""

    name = "portfolios"

    @classmethod
    def groups(cls, settings: Settings) -> Mapping[str, Sequence[str]]:
        return {name: sorted(own.positions) for name, own in settings.portfolios.items()}


class Valuing(Stage):
    """From PREFIX.portfolios to PREFIX.risk."""

    name = "risk"

    @classmethod
    def wire(cls, job: Job, cluster: Cluster) -> Wiring | None:
        is_on = job.settings.portfolios
        return wire_through(job, cluster, Portfolios.name, cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        for name in job.settings.portfolios:
            Portfolio(job.settings, name).measure(np.zeros(1, ACCEPTED))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._state, self._uptime = state, Uptime(state.get(_UPTIME))
        self._books: dict[str, tuple[Lineup, Portfolio]] = {}
        self._changed: set[str] = set()
        for name in self.job.settings.portfolios:
            if _LINEUP + name in state:
                self._open(name)

    def process(self, batch: Batch, out: Outbox) -> None:
        now, received = self._uptime.read(batch, out), Portfolios.received(self.job, batch)
        for name in received:
            self._changed.add(name)
            if name not in self._books:
                self._open(name)
        for name, (lineup, portfolio) in self._books.items():
            if len(due := lineup.advance(received.get(name), now)):
                self._changed.add(name)
                rows = portfolio.measure(due)
                out.send(self.job.topic(self.name), encode_rows(Risk, rows, "portfolio"))

    def save(self) -> dict[str, bytes]:
        entries = {_UPTIME: self._uptime.save()}
        while self._changed:
            lineup, portfolio = self._books[name := self._changed.pop()]
            entries |= {_LINEUP + name: lineup.save(), _COVARIANCE + name: portfolio.save()}
        return entries

    def _open(self, name: str) -> None:
        settings = self.job.settings
        portfolio = Portfolio(settings, name, self._state.get(_COVARIANCE + name))
        wait = settings.portfolios[name].wait_seconds
        self._books[name] = (
            Lineup(portfolio.names, wait, self._state.get(_LINEUP + name)),
            portfolio,
        )
