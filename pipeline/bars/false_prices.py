"""False prices in bars that came ready-made: a close, high or low that nothing around it shows."""

import polars as pl

from pipeline.compiled import Array

_USUAL_BARS = 51
_LEAST_BARS = 10
_TIMES_NEIGHBOURS = 5.0
# In usual ranges. Without the bars that follow, it takes more to tell a fault from a true shock.
_WICK, _WICK_UNSEEN = 10.0, 20.0
_SPIKE, _LEAP_UNSEEN = 6.0, 50.0
_SIDE_BARS = 3  # whose median is the level on one side of a close
_LONGEST_STEP = 3  # usual steps between bars, beyond which the market may have jumped unseen

_OPEN, _HIGH, _LOW, _CLOSE = (pl.col(name) for name in ("open", "high", "low", "close"))
_REACH = pl.max_horizontal(_HIGH - _LOW, _CLOSE.diff().abs())


def false_prices(bars: Array, past_only: bool) -> dict[str, Array]:
    """By the reason, which bars have a false price. Of several reasons the last is the cause."""
    frame = pl.DataFrame(
        {name: bars[name].copy() for name in ("time", "open", "high", "low", "close")}
    )
    usual = (
        pl.when(_REACH > 0)
        .then(_REACH)
        .rolling_quantile(
            0.75, window_size=_USUAL_BARS, min_samples=_LEAST_BARS, center=not past_only
        )
    )
    top, bottom = pl.max_horizontal(_OPEN, _CLOSE), pl.min_horizontal(_OPEN, _CLOSE)
    found = frame.select(
        false_high=_is_false_wick(_HIGH - top, usual, past_only),
        false_low=_is_false_wick(bottom - _LOW, usual, past_only),
        false_close=_is_vast_leap(usual) if past_only else _is_spike(usual),
    )
    return {column.name: column.fill_null(False).to_numpy() for column in found}


def _is_false_wick(wick: pl.Expr, usual: pl.Expr, past_only: bool) -> pl.Expr:
    """A wick is false if it points inwards, or dwarfs both the usual range and its own moment.

    That is its bar's body and the ranges of the bars on either side. A true shock stirs those too.
    """
    sides = [_REACH.shift(1)] if past_only else [_REACH.shift(1), _REACH.shift(-1)]
    stir = pl.max_horizontal((_OPEN - _CLOSE).abs(), *sides)
    times_usual = _WICK_UNSEEN if past_only else _WICK
    return (wick < 0) | ((wick > times_usual * usual) & (wick > _TIMES_NEIGHBOURS * stir))


def _is_spike(usual: pl.Expr) -> pl.Expr:
    """A close is false if it lies far from the level before it, and the next bars open back there.

    After a true jump they open where it closed, even if the market then turns round.
    """
    before = _CLOSE.rolling_median(_SIDE_BARS, min_samples=1).shift(1)
    after = _OPEN.reverse().rolling_median(_SIDE_BARS, min_samples=1).shift(1).reverse()
    distance = pl.min_horizontal((_CLOSE - before).abs(), (_CLOSE - after).abs())
    is_alone = (_CLOSE - _OPEN.shift(-1)).abs() > distance / 2
    is_far = (distance > _SPIKE * usual) & (distance > _TIMES_NEIGHBOURS * (after - before).abs())
    return is_far & is_alone


def _is_vast_leap(usual: pl.Expr) -> pl.Expr:
    """Without the next bar, only a leap that no news makes in the midst of trading is false."""
    steps = pl.col("time").diff()
    is_unbroken = steps <= _LONGEST_STEP * steps.rolling_median(_USUAL_BARS, min_samples=1)
    leap = pl.min_horizontal(_CLOSE.diff().abs(), _CLOSE.diff(2).abs())
    return is_unbroken & (leap > _LEAP_UNSEEN * usual)
