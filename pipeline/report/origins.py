"""Origins ranked by their rejections, staleness, spread and distance from the other origins."""

from collections.abc import Iterable, Iterator

import polars as pl

from pipeline.layout.table import coalesce

UNKNOWN = "unknown"

_BATCH_ROWS = 1 << 19
_FARTHEST = 0.01  # a wild price counts as this far from the others, so that it cannot decide alone
_OF_REJECTIONS = ("rejected", "rejected_share", "share_of_rejections")
_MEASURES = ("rejected_share", "stale_share", "relative_spread", "distance_bp")


class OriginRanking:
    """Gathers sums by instrument and origin from the frames of verdicts that pass `watch`."""

    def __init__(self) -> None:
        self._sums = pl.DataFrame()

    def watch(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Pass verdicts on, joined into large batches."""
        for batch in coalesce(batches, _BATCH_ROWS):
            both = pl.concat([self._sums, _sums(batch)], how="diagonal")
            self._sums = both.group_by("instrument", "origin").sum()
            yield batch

    def table(self, *, without_rejections: bool = False) -> pl.DataFrame:
        """A row for each origin, the worst first. docs/seeing.md explains the columns."""
        column = pl.col
        usual = column("log_spread").sum().over("instrument") / column("quotes").sum().over(
            "instrument"
        )
        sums = self._sums.with_columns(usual=(usual * column("quotes")).fill_nan(0))
        sums = sums.group_by("origin").agg(pl.exclude("instrument").sum(), instruments=pl.len())
        table = sums.select(
            "origin",
            column("instruments", "ticks", "rejected").cast(pl.Int64),
            rejected_share=column("rejected") / column("ticks"),
            share_of_rejections=column("rejected") / column("rejected").sum(),
            stale_share=column("stale") / column("compared"),
            spread_bp=(column("log_spread") / column("quotes")).exp() * 1e4,
            relative_spread=((column("log_spread") - column("usual")) / column("quotes")).exp(),
            distance_bp=column("distance") / column("compared") * 1e4,
        ).fill_nan(None)
        if without_rejections:  # they are unknown, and not 0
            table = table.with_columns(pl.when(False).then(column(_OF_REJECTIONS)))
        # Each measure counts as a share of its worst value, so one in which all agree ranks nobody.
        shares = ((column(name) / column(name).max()).fill_nan(0) for name in _MEASURES)
        table = table.sort(-pl.sum_horizontal(shares), "origin")
        return table.select(pl.int_range(1, pl.len() + 1).alias("rank"), pl.all())


def _sums(verdicts: pl.DataFrame) -> pl.DataFrame:
    def raw(name: str) -> pl.Expr:
        value = pl.col(f"raw_{name}")
        is_there = f"raw_{name}" in verdicts.columns
        return pl.when(value.is_finite()).then(value) if is_there else pl.lit(None, pl.Float64)

    column, middle = pl.col, (raw("bid") + raw("ask")) / 2
    origin = column("origin") if "origin" in verdicts.columns else pl.lit(None, pl.String)
    ticks = verdicts.lazy().select(
        "instrument",
        "accepted",
        origin=origin.fill_null(UNKNOWN),
        is_sound=column("accepted") & (column("correction") == "none"),
        level=pl.coalesce(middle, raw("price"), raw("close")),
        spread=(raw("ask") - raw("bid")) / middle.abs(),
    )
    ticks = _with_others(_with_others(ticks.reverse(), "next").reverse(), "others")
    level, others = column("level"), column("others")
    # The nearer of the two, so that an origin is not blamed for following a bad one.
    nearest = pl.min_horizontal((level - others).abs(), (level - column("next")).abs())
    distance = (nearest / others.abs()).fill_nan(None).clip(0, _FARTHEST)
    is_quote = column("spread").is_finite() & (column("spread") > 0)
    sums = ticks.group_by("instrument", "origin").agg(
        ticks=pl.len(),
        rejected=(~column("accepted")).sum(),
        compared=distance.count(),
        stale=((level == level.shift()) & (others != others.shift()) & (level != others)).sum(),
        distance=distance.sum(),
        quotes=is_quote.sum(),
        log_spread=pl.when(is_quote).then("spread").log().sum(),
    )
    return sums.with_columns(pl.col(pl.UInt32).cast(pl.Int64)).collect()


def _with_others(ticks: pl.LazyFrame, name: str) -> pl.LazyFrame:
    """Add the latest sound price of any other origin than each tick's own."""
    sound = pl.when(pl.col("is_sound") & pl.col("level").is_not_null())
    latest, source = (sound.then(each).forward_fill().shift() for each in ("level", "origin"))
    ticks = ticks.with_columns(latest=latest.over("instrument"), source=source.over("instrument"))
    of_another = pl.when(pl.col("source") != pl.col("origin")).then("latest")
    displaced = sound.then(of_another).forward_fill().over("instrument")
    return ticks.with_columns(pl.coalesce(of_another, displaced).alias(name))
