"""Why a tick gets the real-time verdict that it gets."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.compiled import Array, Record, entry_point
from pipeline.olsen.judge import judge
from pipeline.olsen.splitting import restore
from pipeline.olsen.trust import trust_capital
from pipeline.ticks.records import BAR_LANES, CORRECTIONS, QUOTE_LANES, REASONS


@dataclass(frozen=True)
class Witness:
    """An earlier quote that the tick was compared with."""

    time: int  # ns
    value: float  # a spread is given relative to the price, except for points
    origin: int  # from origin_id
    credibility: float
    trust: float  # what it gave, or took if negative (a term of eq. 5.32)


@dataclass(frozen=True)
class LaneExplanation:
    """The case for and against one value of the tick."""

    name: str  # bid, ask, price, spread, open, high, low or close
    value: float  # corrected
    witnesses: list[Witness]  # oldest first
    trust: float  # their sum, but for a spread's level, a jump or a fake series
    credibility: float
    after_jump: bool  # it was accepted as part of a true jump (eq. 5.38)
    market: float  # the latest credible value
    passing: tuple[float, float] | None  # the values around `market` that would have passed


@dataclass(frozen=True)
class Explanation:
    """A real-time verdict with its grounds. An invalid value has no lane."""

    accepted: bool
    credibility: float
    reason: str
    correction: str
    lanes: list[LaneExplanation]


def explanation(
    before: Array, trials: Array, verdict: Record, settings: Array, is_bar: bool
) -> Explanation:
    """Put into words the `trials` of a tick against the filter `before` it."""
    names = list(BAR_LANES) if is_bar else [*QUOTE_LANES, "spread"]
    lanes = [
        _lane(name, before["windows"][0, lane : lane + 1], trials[lane : lane + 1], settings)
        for lane, name in enumerate(names)
        if not math.isnan(trials["quote"]["x"][lane])
    ]
    return Explanation(
        accepted=bool(verdict["accepted"]),
        credibility=float(verdict["credibility"]),
        reason=REASONS[verdict["reason"]],
        correction=CORRECTIONS[verdict["correction"]],
        lanes=lanes,
    )


def _lane(name: str, windows: Array, trials: Array, settings: Array) -> LaneExplanation:
    def value(x: float) -> float:
        if name == "spread":
            return float((max(x, 0) / settings["spread_factor"][0]) ** 2)
        return float(f"{_restore(x, settings):.12g}")

    window, trial = windows[0], trials[0]
    pairs, low, high = _examine(windows, trials.copy(), settings)
    witnesses = [
        Witness(
            time=int(quote["time"]),
            value=value(quote["x"]),
            origin=int(quote["origin"]),
            credibility=float(quote["credibility"]),
            trust=float(quote["credibility"] * quote["say"] * pairs[j]),
        )
        for j, quote in enumerate(window["quotes"][: window["end"]])
        if j >= window["first"]
    ]
    return LaneExplanation(
        name=name,
        value=value(trial["quote"]["x"]),
        witnesses=witnesses,
        trust=float(trial["quote"]["trust"]),
        credibility=float(trial["quote"]["credibility"]),
        after_jump=bool(trial["jump"] >= 0),
        market=value(window["market"] if witnesses else trial["quote"]["x"]),
        passing=(value(low), value(high)) if witnesses and low < high else None,
    )


@entry_point
def _restore(x: float, settings: Array) -> float:
    return restore(x, settings[0])


@entry_point
def _examine(windows: Array, trials: Array, parameters: Array) -> tuple[Array, float, float]:
    """T_ij of the trial's quote, and the range of x around the market that is trusted enough."""
    window, trial, settings = windows[0], trials[0], parameters[0]
    judge(window, trial, settings)
    pairs = trial.pairs.copy()
    needed = trust_capital(settings.threshold)
    edges = np.zeros(2)
    for side in range(2):
        passes, fails = 0.0, math.inf
        move = math.sqrt(window.hidden) * 1e-3
        for _ in range(100):  # double the move until it fails, then halve the interval
            trial.quote.x = window.market + (move if side else -move)
            if judge(window, trial, settings) > needed:
                passes = move
            else:
                fails = move
            move = min(2 * move, (passes + fails) / 2)
        edges[side] = passes
    return pairs, window.market - edges[0], window.market + edges[1]
