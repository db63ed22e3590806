"""The series that the network is fitted on, each with what is known of its ticks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from harness.accuracy import REFEREE_TICKS, genuine_tapes, real_series, refereed, to_ticks
from harness.order_book import order_book_tape
from harness.tapes import random_tape, wild_tape
from pipeline.compiled import Array
from pipeline.simulate.planting import GOOD, Trial, plant

SEEDS = 1_000_000  # and above; scores are reported on lower ones
_TAPE_TICKS = 12_000
_PIECE_TICKS, _PIECES = 330, 10
_LEAST_PLANTED = 4000  # ticks
_LARGEST_TRUE_SPIKE = 40.0  # in the usual moves around it
_SIZES = (8.5, 200.0)  # a little below what is scored, to leave a margin


class TrainingSeries(NamedTuple):
    """A trial to fit on."""

    series: str  # the real one that it was made from, or ""
    trial: Trial
    harm: float = 1.0  # how much the rejection of one of its good ticks counts


def training_series(tapes: int) -> Iterator[TrainingSeries]:
    """So many simulated tapes, and as much again of real series where they are at hand."""
    rng = np.random.default_rng(SEEDS)
    for seed in range(SEEDS, SEEDS + tapes):
        make = order_book_tape if seed % 5 == 0 else random_tape
        tape = make(seed, _TAPE_TICKS)
        sizes = _SIZES if seed % 4 else (_SIZES[0], 3000.0)
        trial = plant(tape, seed, sizes=sizes, spacing=380, start=300, is_genuine=True)
        yield TrainingSeries("", trial, 1.5)
        yield from (TrainingSeries("", piece) for piece in _starts(trial, rng))
        yield TrainingSeries("", _untouched(random_tape(seed, _TAPE_TICKS // 4)), 5)
        yield TrainingSeries("", _untouched(order_book_tape(2 * seed, _TAPE_TICKS // 4)), 5)
        if seed % 3 == 0:
            yield TrainingSeries("", _untouched(wild_tape(seed, int(rng.integers(60, 700)))), 3)
        if seed % 10 == 2:  # one event must not excuse the next
            kinds = ("jump", "split", "spike", "spike", "bad_line", "typing_error")
            yield TrainingSeries(
                "", plant(tape, seed, kinds=kinds, sizes=(10, 3000), spacing=130, is_genuine=True)
            )
        if seed % 5 == 1:  # these give themselves away by their pattern, even near the market
            kinds = ("frozen_source", "runaway_source")
            yield TrainingSeries("", plant(tape, seed, kinds=kinds, sizes=(6, 20), is_genuine=True))

    draws = range(SEEDS, SEEDS + max(tapes // 100, 1))
    for name, frame in real_series().items():
        for seed in draws:
            part = frame.slice(rng.integers(len(frame) - REFEREE_TICKS), REFEREE_TICKS)
            yield TrainingSeries(name, refereed("paper", part, seed))
            yield TrainingSeries(name, refereed("field", part, seed))
            yield TrainingSeries(name, plant(to_ticks(part.tail(40_000)), seed, sizes=_SIZES))
    for name, frame in real_series("bars").items():
        yield TrainingSeries(name, plant(to_ticks(frame), SEEDS, sizes=_SIZES, is_genuine=True), 3)
    for name, tape in genuine_tapes().items():
        for ticks in tape:
            yield TrainingSeries(name, _untouched(ticks), 30)
            for thinning in (2, 3, 5):
                for first in range(2):
                    yield TrainingSeries(name, _untouched(ticks[first::thinning]), 5)
            for seed in draws if len(ticks) > _LEAST_PLANTED else ():
                yield TrainingSeries(name, plant(ticks[:25_000], seed, sizes=_SIZES))


def _untouched(ticks: Array) -> Trial:
    lanes = np.flatnonzero(np.isfinite(ticks["values"][0])).tolist()
    truth = ticks["values"][:, lanes]
    moves = np.abs(np.diff(truth[:, 0], prepend=truth[0, 0]))
    noise = np.full(len(ticks), np.median(moves[moves > 0]) if moves.any() else 1.0)
    # A true spike that looks just like an error would teach the network to accept both.
    series = pl.Series(truth[:, 0])
    off = (series - series.rolling_median(41, center=True, min_samples=1)).abs()
    usual = series.diff().abs().rolling_quantile(0.75, window_size=41, center=True, min_samples=1)
    is_spike = (off > _LARGEST_TRUE_SPIKE * (usual + noise)).fill_null(False).to_numpy()
    return Trial(ticks, lanes, truth, noise, np.where(is_spike, "", GOOD))


def _starts(trial: Trial, rng: np.random.Generator) -> Iterator[Trial]:
    """Short pieces that start in or just before an event, as a new instrument's feed may."""
    is_event = (trial.labels != GOOD) & (trial.labels != "")
    firsts = np.flatnonzero(is_event & ~np.roll(is_event, 1))
    for first in rng.choice(firsts, min(len(firsts), _PIECES)):
        start = max(first - rng.choice([0, rng.integers(1, 30), rng.integers(30, 150)]), 0)
        rows = slice(start, start + rng.choice([_PIECE_TICKS, rng.integers(20, _PIECE_TICKS)]))
        parts = (trial.truth[rows], trial.noise[rows], trial.labels[rows])
        if is_event[rows].mean() < 0.45:  # else nothing tells which ticks are the market's
            yield Trial(trial.ticks[rows], trial.lanes, *parts, trial.moves)
