"""A user's ticks as trials: with faults and true moves planted, and judged by the filter."""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np
import polars as pl

from pipeline.cleaning.cleaner import Mode
from pipeline.cleaning.packing import Packer
from pipeline.compiled import Array
from pipeline.session.session import FilterSession
from pipeline.settings import Settings
from pipeline.settings.rules import RuleSettings
from pipeline.simulate.planting import Trial, plant
from pipeline.ticks.records import NO_TIME, TICK

MODES: tuple[Mode, Mode] = ("realtime", "historical")
MAX_TICKS = 2_000_000
"""Faults are planted in the first so many ticks of the input."""

LEAST_TICKS = 1500
_MAX_SEGMENTS = 100
_SEGMENT_TICKS = 50_000
_WARM_UP_TICKS = 1000


def collect(batches: Iterable[pl.DataFrame], settings: Settings) -> dict[str, Array]:
    """Each instrument's TICK records that have a time and pass the rules, the busiest first."""
    session, parts, count = FilterSession(settings), [np.zeros(0, TICK)], 0
    packer = Packer(session)
    for batch in batches:
        ticks = session.rules.apply(packer.pack(batch.head(MAX_TICKS - count)))
        parts.append(ticks[(ticks["veto"] == 0) & (ticks["time"] != NO_TIME)])
        count += len(ticks)
        if count >= MAX_TICKS:
            break
    ticks = np.concatenate(parts)
    counts = np.bincount(ticks["slot"], minlength=len(session.names))
    ticks = ticks[np.argsort(ticks["slot"], kind="stable")]
    ticks["slot"] = ticks["trade_id"] = 0
    series = zip(session.names, np.split(ticks, counts.cumsum()[:-1]), strict=False)
    return dict(sorted(series, key=lambda each: -len(each[1])))


def segments(ticks: Array, total: int) -> list[Array]:
    """Stretches of about `total` ticks in all, spread evenly. A short series comes many times."""
    length = min(len(ticks), _SEGMENT_TICKS)
    count = min(max(total // length, 2), _MAX_SEGMENTS)
    starts = np.linspace(0, len(ticks) - length, count).astype(int)
    return [ticks[start : start + length] for start in starts]


def planted(segment: Array, seed: Sequence[int], **how: Any) -> Trial:
    """A trial whose events, and the first one's place, follow from `seed`."""
    rng = np.random.default_rng([abs(each) for each in seed])
    start = min(_WARM_UP_TICKS, len(segment) // 4) + int(rng.integers(200))
    return plant(segment, int(rng.integers(2**31)), start=start, **how)


def judge(trial: Trial, settings: Settings, instrument: str) -> dict[Mode, Array]:
    """The filter's verdicts in both modes."""
    # The ticks have passed the rules already. A planted origin or halt must not fall foul of them.
    session = FilterSession(msgspec.structs.replace(settings, rules=RuleSettings()))
    session.slot(instrument)
    judged = session.process(trial.ticks)
    historical = np.concatenate([judged.final, session.flush()])
    return {"realtime": judged.realtime, "historical": historical}
