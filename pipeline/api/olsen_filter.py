"""`pipeline.OlsenFilter`: one instrument's filter, fed one tick or one array at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from pipeline.cleaning.arguments import ArgumentReader
from pipeline.cleaning.build_up import seeds_from
from pipeline.cleaning.cleaner import Cleaner
from pipeline.cleaning.results import with_verdicts
from pipeline.errors import InputError
from pipeline.files.reader import tick_schema
from pipeline.files.result_columns import SOURCE_COLUMNS
from pipeline.frames.inputs import Config, as_settings
from pipeline.frames.pandas_frames import without_places
from pipeline.layout.layout import UNNAMED, UNREADABLE
from pipeline.olsen.checkpoint import describe
from pipeline.olsen.explain import Explanation
from pipeline.olsen.statefile import read_state, write_state
from pipeline.ticks.controls import Control
from pipeline.ticks.records import CORRECTIONS, REASONS, VERDICT, Records, Role
from pipeline.ticks.times import as_datetimes, format_times
from pipeline.ticks.verdict_fields import LANE_OF

_MAX_BUFFERED_TICKS = 4096  # single ticks are filed in the backlog in lots, which is far quicker


@dataclass(frozen=True, slots=True)
class Verdict:
    """One tick's real-time verdict. `values` are its prices by name, corrected."""

    accepted: bool
    credibility: float
    reason: str
    correction: str
    warming_up: bool
    seq: int
    values: dict[str, float]


class OlsenFilter:
    """The filter of one instrument. A tick's prices are `bid` and `ask`, `price`, or a bar's four.

    A trade may also have a `size`, `conditions`, a `cancel_flag` and a `trade_id`, for the rules.
    With `historical=True` it also keeps each tick until `take_historical` hands it out.

    >>> olsen = OlsenFilter("EURUSD")
    >>> warm = olsen.update_many(range(100), price=[1.25, 1.2501] * 50)
    >>> olsen.update(100, price=1.2501).accepted, olsen.update(101, price=1.31).reason
    (True, 'change')
    """

    def __init__(
        self, instrument: str = UNNAMED, *, config: Config = None, historical: bool = False
    ) -> None:
        settings = as_settings(config)
        self.instrument = instrument
        self._cleaner = Cleaner(settings, "historical" if historical else "realtime")
        self._session = self._cleaner.session
        self._slot = self._session.slot(instrument)
        self._arguments = ArgumentReader(self._session, instrument)
        self._buffered: list[tuple[dict[str, Any], int, Records]] = []

    def update(self, time: Any, *, origin: str | None = None, **prices: Any) -> Verdict:
        """Enter one tick, and return its real-time verdict."""
        row, tick = self._arguments.one(time, origin, prices)
        realtime, final, *_ = self._session.process(tick)
        verdict = _verdict(realtime[0], prices)
        if self._cleaner.mode == "historical":
            self._buffered.append((row, verdict.seq, final))
            if len(self._buffered) >= _MAX_BUFFERED_TICKS:
                self._queue_buffered()
        return verdict

    def update_many(self, time: Any, *, origin: Any = None, **prices: Any) -> pl.DataFrame:
        """Enter arrays of ticks, and return them with their real-time verdicts."""
        frame = self._arguments.many(time, origin, prices)
        realtime, final, *_ = self._session.process(self._cleaner.packer.pack(frame))
        self._queue(frame, realtime["seq"], final)
        return with_verdicts(frame, realtime, is_final=False)

    def build_up(self, time: Any, *, origin: Any = None, **prices: Any) -> None:
        """Learn from arrays of ticks that get no verdict."""
        ticks = self._cleaner.packer.pack(self._arguments.many(time, origin, prices))
        ticks["role"] = Role.BUILD_UP
        self._settle(self._session.process(ticks).final)

    def take_historical(self) -> pl.DataFrame:
        """The ticks whose verdicts have become final since the last call, with those verdicts."""
        if self._cleaner.mode != "historical":
            raise InputError("this filter keeps no ticks; make it with historical=True")
        self._queue_buffered()
        settled = list(self._cleaner.backlog.release_settled())
        settled = settled or [(pl.DataFrame(schema=tick_schema([])), np.zeros(0, VERDICT))]
        ticks = pl.concat([ticks for ticks, _ in settled], how="diagonal_relaxed")
        verdicts = np.concatenate([verdicts for _, verdicts in settled])
        ticks = without_places(ticks).drop(UNREADABLE, *SOURCE_COLUMNS, strict=False)
        return with_verdicts(ticks, verdicts, is_final=True)

    def judge(self, time: Any, *, origin: str | None = None, **prices: Any) -> Verdict:
        """The verdict that a tick would get if it came next. It is not entered."""
        tick = self._arguments.peek(time, origin, prices)
        return _verdict(self._session.judge(tick)[0], prices)

    def explain(self, time: Any, *, origin: str | None = None, **prices: Any) -> Explanation:
        """The grounds for what `judge` says."""
        return self._session.explain(self._arguments.peek(time, origin, prices))

    def flush(self) -> None:
        """Make the pending historical verdicts final as they stand."""
        self._apply(Control("flush"))

    def warn(self, factor: float | None = None) -> None:
        """A shock is coming. With `factor`, prices will be multiplied by it, as in a split."""
        self._apply(Control("warning", factor=factor))

    def redefine(self) -> None:
        """The instrument has a new definition, so a jump may follow."""
        self._apply(Control("new_definition"))

    def correct(self, level: float) -> None:
        """The market is at `level`, whatever the filter believes."""
        self._apply(Control("correction", level=level))

    def reset(self) -> None:
        """Forget all that was learned."""
        self._apply(Control("reset"))

    def seed(self, path: str | Path, like: str | None = None) -> None:
        """Start afresh with the statistics of a similar instrument in a state file."""
        seed = seeds_from(str(path), like)(self.instrument)
        self.flush()
        self._session.seed(self._slot, seed or b"")

    def save(self, path: str | Path, *, weak: bool = False) -> None:
        """Write a state file, as `--state-out` does. A weak one holds only what was learned."""
        self._queue_buffered()
        state = self._cleaner.state(weak=weak)
        if state.pending and self._cleaner.backlog.has_settled_rows():
            raise InputError("final verdicts would be lost; call take_historical() before save()")
        write_state(path, state)

    @classmethod
    def load(cls, path: str | Path, *, config: Config = None, historical: bool = False) -> Self:
        """Carry on from one instrument's state file. Its settings hold unless `config` differs."""
        state = read_state(path)
        if len(state.checkpoints) != 1:
            raise InputError(f"{path} holds {len(state.checkpoints)} instruments; give it just one")
        (instrument,) = state.checkpoints
        settings = as_settings(config, state.settings)
        loaded = cls(instrument, config=settings, historical=historical or bool(state.pending))
        loaded._cleaner.load(state, path)
        return loaded

    def describe(self) -> str:
        """The filter's state as readable text."""
        return describe(self._session.save(self._slot))

    def __repr__(self) -> str:
        progress = self._session.progress(self._slot)
        latest = format_times([progress.time])[0] or "no tick yet"
        which = f"{self.instrument!r}, {self._cleaner.mode}"
        return f"<OlsenFilter {which}: next seq {progress.seq}, latest {latest}>"

    def _apply(self, control: Control) -> None:
        self._settle(self._session.control(self._slot, control))

    def _settle(self, final: Records) -> None:
        self._queue_buffered()
        self._cleaner.backlog.settle(final)

    def _queue(self, frame: pl.DataFrame, seqs: Records, final: Records) -> None:
        if self._cleaner.mode == "historical":
            self._queue_buffered()
            self._cleaner.backlog.add(frame, np.full(len(seqs), self._slot), seqs)
            self._cleaner.backlog.settle(final)

    def _queue_buffered(self) -> None:
        if self._buffered:
            rows, seqs, finals = zip(*self._buffered, strict=True)
            self._buffered = []
            frame = pl.DataFrame(rows, infer_schema_length=None)
            frame = frame.with_columns(time=as_datetimes(frame["time"].to_numpy()))
            self._queue(frame, np.array(seqs), np.concatenate(finals))


def _verdict(record: Any, prices: dict[str, Any]) -> Verdict:
    values = record["values"].tolist()
    return Verdict(
        accepted=bool(record["accepted"]),
        credibility=float(record["credibility"]),
        reason=REASONS[record["reason"]],
        correction=CORRECTIONS[record["correction"]],
        warming_up=bool(record["warming_up"]),
        seq=int(record["seq"]),
        values={name: values[LANE_OF[name]] for name in prices if name in LANE_OF},
    )
