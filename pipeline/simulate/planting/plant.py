"""Where and in which order events are planted."""

from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.simulate.planting.faults import ALL_FAULTS, FAULTS
from pipeline.simulate.planting.moves import MOVES
from pipeline.simulate.planting.series import LONGEST_EVENT, Series
from pipeline.simulate.planting.trial import GOOD, Trial

_OVERLAP = 0.3  # share of the true moves that have a fault in their midst


def plant(
    ticks: Array,
    seed: int = 0,
    *,
    kinds: Collection[str] = (*FAULTS, *MOVES),
    sizes: tuple[float, float] = (10, 200),
    spacing: int = 450,
    start: int = 1000,
    is_genuine: bool = False,
) -> Trial:
    """Plant an event every `spacing` rows of one instrument's TICK records, which stay as they are.

    Each of `kinds` comes equally often. `sizes` are in noise units, and a smaller error than the
    first is not scored. Nor are the rows before `start`. Rows away from the market count as good
    only if the series `is_genuine`.

    >>> from pipeline.ticks.records import make_ticks
    >>> ticks = make_ticks(range(5000), {"price": [100.0, 100.01] * 2500})
    >>> trial = plant(ticks, kinds=["spike", "jump"])
    >>> sorted(trial.rows)
    ['good', 'jump', 'spike']
    """
    unknown = sorted(set(kinds) - {*ALL_FAULTS, *MOVES})
    if unknown:
        raise InputError(f"there is no kind of fault or move named {unknown[0]!r}")
    if not np.isfinite(ticks["values"]).any():
        raise InputError("there are no prices to plant faults in")
    rng = np.random.default_rng(seed)
    series = Series(ticks, rng, sizes)
    if is_genuine:
        series.labels[:] = GOOD
    slots = np.arange(start, len(ticks) - spacing // 4 - 2 * LONGEST_EVENT, spacing)
    places = slots + rng.integers(0, spacing // 4 + 1, len(slots))
    drawn = rng.permutation(np.resize(rng.permutation(list(kinds)), len(places)))
    events = [(int(at), str(kind)) for at, kind in zip(places, drawn, strict=True)]
    faults = [(at, kind) for at, kind in events if kind in ALL_FAULTS]

    for at, kind in events:
        if kind in MOVES:
            series.kind = kind
            MOVES[kind](series, at)
            if faults and rng.random() < _OVERLAP:
                in_its_midst = at + series.count(1, 80) - 1
                _, fault = faults[rng.integers(len(faults))]
                faults.append((in_its_midst, fault))
    series.shown[:], series.noise = series.truth, series.measure_noise()
    for at, kind in faults:
        series.kind = kind
        ALL_FAULTS[kind](series, at)

    series.labels[:start] = ""
    if (ticks["values"][:, series.lanes] > 0).sum() > 0.99 * series.is_present.sum():
        series.labels[(series.truth <= 0).any(axis=1)] = ""  # no true price, whatever was planted
    shown, truth = (np.where(series.is_present, x, np.nan) for x in (series.shown, series.truth))
    series.ticks["values"][:, series.lanes] = _tidy(shown)
    return Trial(series.ticks, series.lanes, _tidy(truth), series.noise, series.labels, MOVES)


def _tidy(values: Array) -> Array:
    """Round to 12 digits, so that equal prices stay equal however they were added up."""
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = 11 - np.floor(np.log10(np.abs(values)))
    is_usual = (digits >= 0) & (digits <= 22)  # the powers of ten that a float holds exactly
    unit = 10.0 ** np.where(is_usual, digits, 0)
    return np.where(is_usual, np.round(values * unit) / unit, values)
