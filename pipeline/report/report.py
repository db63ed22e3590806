"""`olsen report`: every tick and its verdict in one page, which unpacks only what is in view."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.files.table import in_lots
from pipeline.report.page import asset, page
from pipeline.report.store import Store
from pipeline.report.tallies import Tallies
from pipeline.ticks.records import BAR_LANES, CORRECTIONS, QUOTE_LANES, REASONS

LOT_ROWS = 1 << 19
OVERVIEW_STRIDE = 512
"""The overview keeps the extremes of so many ticks: accepted, rejected and corrected ones."""


def report_page(title: str, batches: Iterable[pl.DataFrame]) -> bytes:
    """The page for frames of verdicts."""
    numbering, ticks, tallies, extremes = _Numbering(), Store(), Tallies(), []
    for verdicts in in_lots((batch for batch in batches if batch.height), LOT_ROWS):
        lanes = [name for name in (*QUOTE_LANES, *BAR_LANES) if name in verdicts.columns]
        is_historical = "decided_at" in verdicts.columns
        lot = numbering.apply(verdicts, lanes)
        tallies.add(lot)
        ticks.add(lot.drop("run"))
        extremes.append(_extremes(lot.drop("run"), lanes))
    if not extremes:
        raise InputError("there are no ticks to report on")

    tables = {
        "overview": pl.concat(extremes).sort("instrument", "index"),
        "byTime": tallies.by_time.sort("instrument", "ms", "reason"),
        "byOrigin": tallies.by_origin.sort("instrument", "origin", "reason"),
        "runs": tallies.longest_runs().sort("instrument", "run", "reason"),
    }
    stores = {"ticks": ticks} | {name: Store() for name in tables}
    for name, table in tables.items():
        stores[name].add(table)
    data = {
        "title": title,
        "historical": is_historical,
        "lanes": lanes,
        "interval": tallies.interval,
        "names": {column: list(names) for column, names in numbering.names.items()},
        "totals": numbering.totals.tolist(),
        "stores": {name: store.as_json() for name, store in stores.items()},
    }
    return page(title, asset("report.html"), data, "store.js", "prices.js", "report.js")


class _Numbering:
    """Turns verdicts into numbers, and counts each instrument's ticks from lot to lot."""

    def __init__(self) -> None:
        known = {"instrument": (), "origin": (), "reason": REASONS, "correction": CORRECTIONS}
        self.names = {column: dict.fromkeys(names) for column, names in known.items()}
        self.totals = np.zeros((0, 3), np.int64)  # of each instrument: all, rejected, corrected

    def apply(self, verdicts: pl.DataFrame, lanes: list[str]) -> pl.DataFrame:
        """The lot in numbers, sorted by instrument."""
        time, is_corrected = pl.col("time").to_physical(), pl.col("correction") != "none"
        lot = verdicts.select(
            *(self._number(verdicts, column) for column in self.names),
            *(pl.col(f"raw_{lane}") for lane in lanes),
            *(pl.when(is_corrected).then(lane) for lane in lanes),
            "seq",
            credibility=pl.col("credibility").round(2),
            ms=time // 1_000_000,
            ns=time % 1_000_000,
        ).sort("instrument", maintain_order=True)

        count, instruments = len(self.names["instrument"]), lot["instrument"].to_numpy()
        before = np.pad(self.totals, ((0, count - len(self.totals)), (0, 0)))
        kinds = (np.s_[:], lot["reason"].to_numpy() > 0, lot["correction"].to_numpy() > 0)
        added = np.stack([np.bincount(instruments[kind], minlength=count) for kind in kinds], 1)
        self.totals = before + added
        offsets = before - (np.cumsum(added, axis=0) - added)
        index = np.arange(lot.height) + offsets[instruments, 0]
        rejected = np.cumsum(kinds[1]) + offsets[instruments, 1]
        return lot.with_columns(index=index, run=index + 1 - rejected)

    def _number(self, verdicts: pl.DataFrame, column: str) -> pl.Expr:
        if column not in verdicts.columns:
            verdicts = verdicts.select(pl.repeat("", pl.len()).alias(column))
        texts = verdicts[column].fill_null("")
        self.names[column] |= dict.fromkeys(texts.unique(maintain_order=True))
        return pl.lit(texts.cast(pl.Enum(list(self.names[column]))).to_physical().cast(pl.Int64))


def _extremes(lot: pl.DataFrame, lanes: list[str]) -> pl.DataFrame:
    level = pl.mean_horizontal(pl.coalesce(lane, f"raw_{lane}") for lane in lanes).fill_null(0)
    kind = pl.when(pl.col("reason") > 0).then(2).otherwise(pl.col("correction") > 0)
    rows = (
        lot.select("instrument", stretch=pl.col("index") // OVERVIEW_STRIDE, kind=kind, level=level)
        .with_row_index("row")
        .group_by("instrument", "stretch", "kind")
        .agg(low=pl.col("row").min_by("level"), high=pl.col("row").max_by("level"))
    )
    return lot[pl.concat([rows["low"], rows["high"]]).drop_nulls().unique()]
