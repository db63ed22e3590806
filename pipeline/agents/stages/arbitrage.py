"""The agents that watch currency baskets: one gathers their ticks, the other judges them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import Uptime
from pipeline.agents.stages.event_time_merge import EventTimeMerge
from pipeline.agents.stages.repartition import Repartition
from pipeline.arbitrage import Detector, Findings
from pipeline.arbitrage.basket import Basket
from pipeline.arbitrage.detector import as_observed
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import ensure_like
from pipeline.settings import Settings
from pipeline.settings.baskets import BasketSettings
from pipeline.ticks.records import make_ticks
from pipeline.ticks.times import format_times
from pipeline.wire.results.arbitrage import FairSecond, FairTick, Mispricing

_UPTIME, _MERGE, _DETECTOR = "uptime", "lineup:", "basket:"  # keys in the table


class BasketRepartition(Repartition):
    name = "baskets"

    @classmethod
    def groups(cls, settings: Settings) -> Mapping[str, Sequence[str]]:
        return {name: basket.pairs for name, basket in settings.baskets.items()}


class ArbitrageStage(Stage):
    """Writes PREFIX.fair and PREFIX.arbitrage for the baskets of one partition."""

    name = "arbitrage"

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        if not job.settings.baskets:
            return None
        for name, basket in job.settings.baskets.items():
            try:
                Basket(basket.pairs)
            except InputError as error:
                raise InputError(f"[baskets.{name}]: {error}") from None
        source = cluster.topic(job.topic(BasketRepartition.name))
        outputs = [ensure_like(cluster, job.topic(name), source) for name in ("fair", "arbitrage")]
        return Topology([source], outputs)

    @classmethod
    def warm_up(cls, job: Job) -> None:
        pairs = next(iter(job.settings.baskets.values())).pairs
        seconds = np.arange(100)  # enough for a first fit
        ticks = make_ticks(seconds * 10**9, {"price": 1.0}, slot=seconds % len(pairs))
        Detector(BasketSettings(pairs, warm_up_ticks=50)).process(ticks)

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._uptime = Uptime(state.get(_UPTIME))
        self._changed: set[str] = set()
        self._baskets = {
            name: _BasketState(name, settings, state)
            for name, settings in self.job.settings.baskets.items()
        }

    def process(self, batch: Batch, out: Outbox) -> None:
        now, received = self._uptime.read(batch, out), BasketRepartition.received(self.job, batch)
        for name, basket in self._baskets.items():
            ticks = basket.merge.advance(received.get(name), now, batch.final)
            if len(ticks):
                out.has_changed_state = True
                findings = basket.detector.process(as_observed(ticks), each_second=True)
                for topic, messages in (("fair", basket.estimates), ("arbitrage", basket.events)):
                    values = map(msgspec.json.encode, messages(ticks, findings))
                    out.send(self.job.topic(topic), ((name.encode(), v, None) for v in values))
            if len(ticks) or name in received:
                self._changed.add(name)

    def save(self) -> dict[str, bytes]:
        state = {_UPTIME: self._uptime.save()}
        for name in self._changed:
            state |= self._baskets[name].save()
        self._changed = set()
        return state


class _BasketState:
    """One basket's state, and its findings as messages."""

    def __init__(self, name: str, settings: BasketSettings, state: Mapping[str, bytes]) -> None:
        self._name, self._pairs = name, settings.pairs
        self.merge = EventTimeMerge(settings.pairs, settings.wait_seconds, state.get(_MERGE + name))
        self.detector = Detector(settings)
        saved = state.get(_DETECTOR + name)
        if saved:
            self.detector.load(saved)

    def save(self) -> dict[str, bytes]:
        name = self._name
        return {_MERGE + name: self.merge.save(), _DETECTOR + name: self.detector.save()}

    def estimates(self, ticks: Array, findings: Findings) -> Iterator[FairSecond | FairTick]:
        """The fair prices: for each tick, those of the seconds that it ended, and then its own."""
        starts, rates = format_times(findings.seconds), findings.rates.tolist()
        firsts = np.searchsorted(findings.ended_by, np.arange(len(ticks) + 1)).tolist()
        columns = findings.fair, findings.measure, findings.mispriced, findings.warming_up
        results = zip(*(column.tolist() for column in columns), strict=True)
        for row, (source, result) in enumerate(zip(self._sources(ticks), results, strict=True)):
            if ticks["is_build_up"][row]:
                continue
            for at in range(firsts[row], firsts[row + 1]):
                fair = dict(zip(self._pairs, rates[at], strict=True))
                yield FairSecond(self._name, str(starts[at]), fair)
            yield FairTick(*source, *result)

    def events(self, ticks: Array, findings: Findings) -> Iterator[Mispricing]:
        sources = self._sources(ticks[findings.mispriced])
        for source, (row, event) in zip(sources, findings.events, strict=True):
            found = float(findings.fair[row]), float(findings.measure[row])
            if not ticks["is_build_up"][row]:
                yield Mispricing(*source, *found, **event)

    def _sources(self, ticks: Array) -> Iterator[tuple[str, Any, str, int]]:
        columns = format_times(ticks["time"]), ticks["member"].tolist(), ticks["seq"].tolist()
        for time, member, seq in zip(*columns, strict=True):
            yield self._name, time, self._pairs[member], seq
