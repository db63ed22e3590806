"""The stage that writes bars, each judged by a model of the past alone."""

from collections.abc import Mapping

import numpy as np

from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.derived import Uptime, one_to_one, selected_ticks
from pipeline.bars.building import Builder, as_bars
from pipeline.bars.judging import PastOnly
from pipeline.compiled import Array
from pipeline.kafka.cluster import Cluster
from pipeline.operators.scales import Scale
from pipeline.settings import Settings
from pipeline.settings.durations import nanoseconds
from pipeline.storage import pack, unpack
from pipeline.wire.results.rows import Bar, encode_rows

_UPTIME, _OPEN, _PAST = "uptime", "open/", "past/"
_FORMAT = "olsen-open-bar"


class BarStage(Stage):
    """From PREFIX.historical to PREFIX.bars.

    An instrument's open bar changes with every tick, and its long history only with every bar. So
    they are separate entries of the table.
    """

    name = "bars"

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology | None:
        is_on = job.settings.bars.publish
        return one_to_one(job, cluster, "historical", cls.name) if is_on else None

    @classmethod
    def warm_up(cls, job: Job) -> None:
        steps = np.arange(300)
        ticks = as_bars(steps * nanoseconds("5m"), 2 + np.sin(steps**2) / 100)
        PastOnly(Settings(), "X").judge(Builder(nanoseconds("5m")).add(ticks))

    def restore(self, state: Mapping[str, bytes]) -> None:
        self._state, self._uptime = state, Uptime(state.get(_UPTIME))
        self._length = nanoseconds(self.job.settings.bars.length)
        self._builders: dict[str, tuple[Builder, Scale]] = {}
        self._judges: dict[str, PastOnly] = {}
        self._heard: dict[str, float] = {}
        self._ticked: set[str] = set()
        self._judged: set[str] = set()
        for key in (key for key in state if key.startswith(_OPEN)):
            name, stored = key.removeprefix(_OPEN), unpack(_FORMAT, state[key])
            if stored["length"] == self._length:
                self._begin(name, stored["bar"])
                self._heard[name] = stored["heard"]

    def process(self, batch: Batch, out: Outbox) -> None:
        settings, now = self.job.settings, self._uptime.read(batch, out)
        inputs = settings.input, *settings.topics.values()
        accepted = selected_ticks(
            batch, self.job.topic("historical"), settings.bars.publish, inputs
        )
        for name, rows in accepted.rows_by_instrument():
            builder, scale = self._builders.get(name) or self._begin(name)
            ticks, self._heard[name] = accepted.ticks[rows], now
            self._publish(
                name, builder.add(as_bars(ticks["time"], scale.prices(ticks), ticks)), out
            )
        # By then the bar's time is up, and the filter has flushed the verdicts that it held back.
        patience = self._length / 10**9 + 2 * settings.worker.idle_seconds
        for name, heard in self._heard.items():
            builder, _ = self._builders[name]
            if builder.is_open and (batch.final or now - heard > patience):
                self._publish(name, builder.close(), out)

    def save(self) -> dict[str, bytes]:
        entries = {_PAST + name: self._judges[name].save() for name in self._judged}
        for name in self._ticked:
            bar = self._builders[name][0].current
            content = {"length": self._length, "heard": self._heard[name], "bar": bar}
            entries[_OPEN + name] = pack(_FORMAT, content)
        self._ticked, self._judged = set(), set()
        return entries | {_UPTIME: self._uptime.save()}

    def _begin(self, name: str, bar: Array | None = None) -> tuple[Builder, Scale]:
        self._builders[name] = Builder(self._length, bar), Scale.of(self.job.settings, name)
        return self._builders[name]

    def _publish(self, name: str, bars: Array, out: Outbox) -> None:
        self._ticked.add(name)
        if len(bars):
            if name not in self._judges:
                self._judges[name] = PastOnly(
                    self.job.settings, name, self._state.get(_PAST + name)
                )
            self._judged.add(name)
            rows = self._judges[name].judge(bars)
            out.send(self.job.topic(self.name), encode_rows(Bar, rows, "instrument"))
