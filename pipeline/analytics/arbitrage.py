"""`olsen arbitrage`: a table of ticks in; fair rates and mispricings out."""

import contextlib
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from pipeline.arbitrage import Detector, Findings
from pipeline.arbitrage.detector import as_observed
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.layout.table import free_name
from pipeline.market.series import MarketSeries
from pipeline.settings import Settings
from pipeline.settings.baskets import BasketSettings
from pipeline.ticks.accepted import Accepted, Marks, joined
from pipeline.ticks.pairs import currencies
from pipeline.ticks.records import QUOTE_LANES
from pipeline.ticks.times import as_datetimes

_LATE_SHARE = 0.1  # of a pair's rows; with more, the input was not meant to be in time order
_EVENT = {"legs": pl.String, "size_bp": pl.Float64, "profit_bp": pl.Float64, "tradable": pl.Boolean}


class Outcome(NamedTuple):
    """What a table of ticks showed."""

    pairs: tuple[str, ...]
    ticks: pl.DataFrame  # every row, in the input's order
    seconds: pl.DataFrame  # `time`, and each pair's fair price at the end of that second


def choose_basket(settings: Settings, name: str | None, ticks: pl.DataFrame) -> BasketSettings:
    """The basket of that name, or the only one. Without `pairs` it has all that the ticks have."""
    baskets = settings.baskets
    if name not in (None, *baskets) or (name is None and len(baskets) > 1):
        raise InputError(f"the settings have the baskets {list(baskets)}; name one with --basket")
    basket = baskets[name] if name else next(iter(baskets.values()), BasketSettings())
    present = ticks["instrument"].drop_nulls().unique(maintain_order=True).to_list()
    absent = [pair for pair in basket.pairs if pair not in present]
    if absent:
        raise InputError(f"the basket has the pair {absent[0]!r}, but no tick is named so")
    pairs = basket.pairs or tuple(filter(_is_pair, present))
    if not pairs:
        found = ", ".join(repr(name[:40]) for name in present[:10]) or "no tick"
        raise InputError(
            f"found {found}, but no currency pair; name the instruments like EURUSD or BTC/USDT, "
            "in a column or in the names of the files"
        )
    return msgspec.structs.replace(basket, pairs=pairs)


def find_arbitrage(
    ticks: pl.DataFrame, basket: BasketSettings, settings: Settings, each_second: bool
) -> Outcome:
    """Judge the basket's ticks, but for those that `olsen clean` rejected."""
    detector = Detector(basket)
    if not ("price" in ticks.columns or {"bid", "ask"} <= set(ticks.columns)):
        raise InputError("arbitrage needs the columns bid and ask, or price; see --column")
    records, rows = _series(ticks, basket, settings)
    order = _order(records, basket.late_seconds)
    records, rows = records[order], rows[order]

    findings = detector.process(records, each_second=each_second)
    results = _results(findings, rows, ticks.height)
    clashes = {name: free_name(name, ticks.columns) for name in results.columns if name in ticks}
    seconds = pl.DataFrame(findings.rates, list(basket.pairs), orient="row").fill_nan(None)
    seconds.insert_column(0, as_datetimes(findings.seconds).alias("time"))
    return Outcome(basket.pairs, ticks.rename(clashes).hstack(results), seconds)


def summary(outcome: Outcome) -> list[str]:
    """The counts, in a few lines."""
    judged = outcome.ticks["measure"].count()
    events = outcome.ticks.filter("mispriced")
    lines = [
        f"{judged:,} of {outcome.ticks.height:,} ticks judged, of {', '.join(outcome.pairs)}",
        f"  {events.height:,} mispriced ({events.height / max(judged, 1):.2%}), "
        f"{events['tradable'].sum():,} of them tradable after the spreads",
    ]
    unknown = events["profit_bp"].null_count()
    if unknown:
        lines.append(f"  {unknown:,} could not be priced, for lack of a fresh bid and ask on a leg")
    for event in events.top_k(1, by="size_bp").iter_rows(named=True):
        where = f"{event['instrument']} at {event['time']:%Y-%m-%d %H:%M:%S}"
        lines.append(f"  the largest: {event['size_bp']:.1f} basis points, {where}")
    return lines


def _series(ticks: pl.DataFrame, basket: BasketSettings, settings: Settings) -> tuple[Array, Array]:
    """The market's series of the basket's pairs as the detector takes it, and each tick's row.

    Raw ticks do not go through the filter, so a quote counts unless it is impossible.
    """
    lanes = [name for name in QUOTE_LANES if name in ticks.columns]
    is_usable = pl.all_horizontal((pl.col(name) > 0).fill_null(True) for name in lanes)
    if {"bid", "ask"} <= set(lanes):
        is_usable &= (pl.col("bid") <= pl.col("ask")).fill_null(True)
    kept = [name for name in ("origin", "reason") if name in ticks.columns]
    if "accepted" in ticks.columns:
        is_usable &= pl.col("accepted").cast(pl.String).str.to_lowercase().ne_missing("false")
    verdicts = ticks.select(
        "time",
        "instrument",
        *lanes,
        *kept,
        accepted=is_usable,
        seq=pl.int_range(pl.len()).over("instrument"),
        row=pl.int_range(pl.len()),
    ).filter(pl.col("instrument").is_in(basket.pairs))
    market, unmarked = MarketSeries(settings), np.zeros(verdicts.height)
    parts = market.add(verdicts, Marks(unmarked, unmarked, unmarked)), market.release()
    series = joined(part.of(basket.pairs) for part in parts)
    keys = Accepted(basket.pairs, series).beside({})
    rows = keys.join(verdicts, ["instrument", "seq"], maintain_order="left")["row"].to_numpy()
    order = np.argsort(rows)
    return as_observed(series[order]), rows[order]


def _is_pair(name: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(currencies(name))
    return False


def _order(ticks: Array, late_seconds: int) -> Array:
    """The order in which to judge ticks: as they came, or by time if they came pair by pair."""
    times, pairs = ticks["time"], ticks["slot"]
    is_late = times < np.maximum.accumulate(times) - late_seconds * 1e9
    if (np.bincount(pairs, is_late) > _LATE_SHARE * np.bincount(pairs)).any():
        return np.argsort(times, kind="stable")
    return np.arange(len(times))


def _results(findings: Findings, rows: Array, height: int) -> pl.DataFrame:
    """The findings for `rows`, in a table of `height` rows."""
    names = "fair", "measure", "mispriced", "warming_up"
    judged = pl.DataFrame({"row": rows, **{name: getattr(findings, name) for name in names}})
    events = [
        event | {"row": int(rows[at]), "legs": _in_words(event["legs"])}
        for at, event in findings.events
    ]
    results = pl.DataFrame({"row": np.arange(height)})
    for part in (judged.fill_nan(None), pl.DataFrame(events, {"row": pl.Int64, **_EVENT})):
        results = results.join(part, "row", "left", maintain_order="left")
    return results.drop("row").with_columns(pl.col("mispriced").fill_null(False))


def _in_words(legs: list[dict[str, str]]) -> str:
    return ", ".join(f"{leg['side']} {leg['instrument']}" for leg in legs)
