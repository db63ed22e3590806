"""`pipeline.tune`: the few settings that suit a feed, fitted on its start and tested on its end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import polars as pl
from tqdm import tqdm

from pipeline.cleaning.cleaner import Mode
from pipeline.cleaning.saved_verdicts import raw_ticks
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.files import TickReader, atomic_file
from pipeline.frames.inputs import Config, as_settings, open_ticks
from pipeline.market.activity import Activity
from pipeline.operators.sessions import is_exchange
from pipeline.quality.trials import LEAST_TICKS, MODES, collect, judge, planted, segments
from pipeline.report.text import columns
from pipeline.settings import Settings
from pipeline.settings.writing import as_toml
from pipeline.simulate.planting import Trial
from pipeline.ticks.records import NO_TIME

FIT_TICKS = TEST_TICKS = 400_000

CHOICES: dict[str, tuple[Any, ...]] = {
    "preset": ("strict", "standard", "tolerant"),
    "tolerance": (0.5, 0.7, 1.4, 2.0, 3.0),
    "threshold": (0.1, 0.2, 0.35, 0.499, 0.65, 0.8, 0.9),
}
"""The settings that are tried, one after another. Those of `tolerance` are factors."""

_EARLIER = 0.6
_MAX_INSTRUMENTS = 4
_WRONG_SHARE, _MOVING_SHARE = 0.01, 0.1  # of all ticks, as the cost assumes
_LEAST_GAIN = 0.02

_Trials = list[tuple[str, Trial]]


@dataclass(frozen=True, repr=False)
class Tuning:
    """The settings that suit a feed. Its `repr` is the text that `olsen tune` prints."""

    settings: Settings
    """To be given as `config`. They are those that it began with, unless others beat them."""

    changes: dict[str, Any]

    later: pl.DataFrame
    """For the `settings` before and after, on the later ticks: the shares `harmed`,
    `moves_harmed` and `missed`, and the `cost` in good ticks lost per tick."""

    passed_over: dict[str, Any]
    """What the ticks suggest of their market, but did not do better on the later ones."""

    def save(self, path: str | Path) -> None:
        """Write the settings as a file for `--config`."""
        notes = "".join(f"# {line}".rstrip() + "\n" for line in self._lines())
        with atomic_file(path) as file:
            file.write(f"{notes}\n{as_toml(self.settings)}".encode())

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        changes = ", ".join(f"{name} = {value!r}" for name, value in self.changes.items())
        yield (
            f"Changed: {changes}."
            if changes
            else "Nothing beat the settings as they were, so they stay."
        )
        for name, value in self.passed_over.items():
            yield f"The ticks suggest {name} = {value!r}, but that did no better."
        yield "On the later ticks, which the fit did not see:"
        titles = "settings", "good ticks harmed", "in true moves", "wrong ticks missed", "cost"
        rows = [
            (name, *(f"{share:.3%}" for share in shares)) for name, *shares in self.later.rows()
        ]
        yield from columns([titles, *rows])


def tune(
    data: Any,
    *,
    miss_cost: float = 10.0,
    mode: Mode | None = None,
    config: Config = None,
    seed: int = 0,
) -> Tuning:
    """Find settings for ticks. Letting a wrong one through costs as much as `miss_cost` good ones.

    Without a `mode`, both count alike. `config` has the settings to begin with.
    """
    with open_ticks(data, as_settings(config)) as reader:
        return tune_ticks(reader, reader.settings, miss_cost, mode, seed)


def tune_ticks(
    reader: TickReader, settings: Settings, miss_cost: float, mode: Mode | None, seed: int
) -> Tuning:
    """The tuning for what a reader gives."""
    if not 0 < miss_cost < math.inf or mode not in (None, *MODES):
        raise InputError("give a miss cost above 0, and the mode realtime, historical or none")
    series = collect(raw_ticks(reader, reader), reader.settings)
    least = math.ceil(LEAST_TICKS / (1 - _EARLIER))
    busiest = [name for name, ticks in series.items() if len(ticks) >= least][:_MAX_INSTRUMENTS]
    if not busiest:
        most = max(map(len, series.values()), default=0)
        raise InputError(
            f"tuning needs {least:,} ticks of one instrument, and the busiest has {most:,}"
        )
    earlier = {name: ticks[: int(_EARLIER * len(ticks))] for name, ticks in series.items()}
    later = {name: series[name][len(earlier[name]) :] for name in busiest}

    steps = 6 + sum(map(len, CHOICES.values()))
    with tqdm(total=steps, desc="tuning", disable=None, leave=False) as bar:

        def outcomes(trials: _Trials, candidate: Settings) -> Array:
            bar.update()
            return _outcomes(trials, candidate, miss_cost, [mode] if mode else list(MODES))

        described = _with_calendar(settings, earlier, busiest)
        fit = _trials({name: earlier[name] for name in busiest}, FIT_TICKS, (seed, 0))
        bar.update(2)
        best, lowest = described, outcomes(fit, described)[:, -1].mean()
        for name, choices in CHOICES.items():
            start = best
            for choice in choices:
                is_factor = name == "tolerance"
                value = round(choice * start.for_globs(()).tolerance, 2) if is_factor else choice
                candidate = _with(start, **{name: value})
                cost = outcomes(fit, candidate)[:, -1].mean()
                if cost < (1 - _LEAST_GAIN) * lowest:
                    best, lowest = candidate, cost
        test = _trials(later, TEST_TICKS, (seed, 1))
        before, plain, fitted = (outcomes(test, each) for each in (settings, described, best))

    chosen, after = settings, before
    if plain[:, -1].mean() <= before[:, -1].mean():
        chosen, after = described, plain
    gains = after[:, -1] - fitted[:, -1]
    if gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)):  # more than chance would give
        chosen, after = best, fitted
    table = pl.DataFrame(
        [("before", *before.mean(axis=0)), ("after", *after.mean(axis=0))],
        ["settings", "harmed", "moves_harmed", "missed", "cost"],
        orient="row",
    )
    changes, suggested = (_changes(settings, each) for each in (chosen, described))
    return Tuning(chosen, changes, table, suggested if chosen is settings else {})


def _changes(before: Settings, after: Settings) -> dict[str, Any]:
    old = before.for_globs(())
    changes = {
        name: value for name, value in after.defaults.items() if value != getattr(old, name, value)
    }
    points = [
        name for name, own in after.instruments.items() if own != before.instruments.get(name)
    ]
    if points:
        changes["kind"] = f"points for {len(points)} instruments"
    return changes


def _with(settings: Settings, **changes: Any) -> Settings:
    return msgspec.structs.replace(settings, defaults=settings.defaults | changes)


def _with_calendar(settings: Settings, series: dict[str, Array], busiest: list[str]) -> Settings:
    """The settings with the calendar that the ticks show."""
    own = settings.for_globs(())
    activity = Activity()
    for name in busiest:
        activity.add(series[name]["time"][series[name]["time"] != NO_TIME])
    best = activity.calendar(own.calendar if is_exchange(own.calendar) else "") or own.calendar
    return settings if best == own.calendar else _with(settings, calendar=best)


def _trials(series: dict[str, Array], total: int, seed: tuple[int, int]) -> _Trials:
    pieces = [
        (name, each)
        for name, ticks in series.items()
        for each in segments(ticks, total // len(series))
    ]
    return [(name, planted(each, (*seed, number))) for number, (name, each) in enumerate(pieces)]


def _outcomes(trials: _Trials, settings: Settings, miss_cost: float, modes: list[Mode]) -> Array:
    """For each trial: the shares harmed, harmed in true moves and missed, and their cost."""
    shares = np.zeros((len(trials), 3))
    for row, (name, trial) in zip(shares, trials, strict=True):
        verdicts = judge(trial, settings, name)
        for mode in modes:
            found = trial.score(verdicts[mode]["accepted"], verdicts[mode]["values"])
            row += np.array([found["false"], found["moves"], found["missed"]]) / 100 / len(modes)
    return np.column_stack([shares, shares @ [1, _MOVING_SHARE, miss_cost * _WRONG_SHARE]])
