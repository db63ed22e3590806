"""Which rows of a folder of results are ticks that a new run has judged again."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.files.output.dated_file import DatedFile
from pipeline.files.output.same_ticks import (
    refuse_overlapping_inputs,
    same_ticks,
    same_ticks_under_other_names,
)
from pipeline.files.result_columns import INPUT_FILE, INPUT_ID, INPUT_ROW, RUN_ID
from pipeline.layout.layout import UNNAMED
from pipeline.layout.tape import tape_columns
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES

BATCH_ROWS = 1 << 20
"""Dates are matched in batches of about so many new rows, and a larger date by itself."""


class Replacement:
    """Matches a run's drafts with a folder's files.

    A tick is the same if it is the same row of the same input, however that was read, or if
    `same_ticks` finds it in another input.
    """

    def __init__(self, files: Sequence[DatedFile], drafts: Sequence[DatedFile]) -> None:
        self.replaced: dict[DatedFile, pl.Series] = {}
        """For each file that loses rows, which those are."""

        self.successors: dict[DatedFile, dict[DatedFile, pl.Series]] = defaultdict(dict)
        """For each draft and each file of its date, the draft's rows that replace the file's."""

        self._all = [*files, *drafts]
        self._numbers = {file: number for number, file in enumerate(self._all)}
        self._files, self._drafts = files, drafts
        self._corrected: list[pl.DataFrame] = []
        if not drafts:
            return
        counts = pl.concat(
            self._keys(each).group_by("input", "date").len() for each in drafts
        ).collect()
        self._totals = counts.group_by("input").agg(total=pl.col("len").sum())
        of_several_inputs = set(
            counts.unique(["input", "date"]).filter(pl.col("date").is_duplicated())["date"]
        )
        for dates in self._date_batches(of_several_inputs | {file.date for file in files}):
            self._match(dates)
        self._match_across_dates()

    def _date_batches(self, dates: set[str]) -> Iterator[set[str]]:
        batch: set[str] = set()
        rows = 0
        for draft in sorted(self._drafts, key=lambda draft: draft.date):
            if rows >= BATCH_ROWS and draft.date not in batch:
                yield batch
                batch, rows = set(), 0
            if draft.date in dates:
                batch.add(draft.date)
                rows += draft.height
        if batch:
            yield batch

    def _match(self, dates: set[str]) -> None:
        new = pl.concat(
            self._keys(draft) for draft in self._drafts if draft.date in dates
        ).collect()
        new = new.join(self._totals, "input", maintain_order="left")
        if self._totals.height > 1:
            refuse_overlapping_inputs(new)
        files = [file for file in self._files if file.date in dates]
        if not files:
            return
        is_related = self._is_related(new)
        old = pl.concat(self._keys(file).filter(is_related) for file in files).collect()
        same_rows = _same_rows(old, new)
        self._replace(same_rows)
        old = old.join(same_rows, ["file", "index"], how="anti", maintain_order="left")
        pairs, withdrawn = same_ticks(old, new)
        self._replace(pairs)
        self._remove(withdrawn)
        for renamed in same_ticks_under_other_names(old, new):
            self._replace(renamed)
        corrected = pairs.join(withdrawn, ["input", "input_new"], how="semi")
        self._corrected.append(
            corrected.group_by("id", "series").agg(
                first=pl.col("row").min(), last=pl.col("row").max()
            )
        )

    def _is_related(self, new: pl.DataFrame) -> pl.Expr:
        """Which of the folder's rows these new ones could replace."""
        names = new["instrument"].unique().to_list()
        if UNNAMED in names:
            return pl.lit(True)
        is_of_input = pl.col("id").is_in(self._totals["input"].implode())
        return pl.col("instrument").is_in([*names, UNNAMED]) | is_of_input

    def _match_across_dates(self) -> None:
        """A tick changes its date when it is read in another zone, or its stamp is corrected."""
        rest = self._rest_of(self._totals["input"])
        if rest is not None:
            rows = rest.lazy().select("id", "row")
            new = pl.concat(map(self._keys, self._drafts)).join(rows, ["id", "row"], how="semi")
            self._remove(_same_rows(rest, new.collect(engine="streaming")))
        if self._corrected:
            corrected = pl.concat(self._corrected)
            rest = self._rest_of(corrected["id"])
            if rest is not None:
                is_between = pl.col("row").is_between("first", "last")
                self._remove(
                    rest.join(corrected, ["id", "series"]).filter(is_between, ~pl.col("accepted"))
                )

    def _rest_of(self, ids: pl.Series) -> pl.DataFrame | None:
        """The keys of the folder's rows from these inputs that are not replaced so far."""
        found = []
        for file in self._files if len(ids) else ():
            replaced = self.replaced.get(file)
            if INPUT_ID in file.schema and not (replaced is not None and replaced.all()):
                keys = self._keys(file).filter(pl.col("id").is_in(ids.implode())).collect()
                found.append(keys if replaced is None else keys.filter(~replaced[keys["index"]]))
        return pl.concat(found) if any(map(len, found)) else None

    def _replace(self, pairs: pl.DataFrame) -> None:
        self._remove(pairs)
        in_place = pairs.filter(pl.col("date") == pl.col("date_new"))
        for (draft, file), rows in in_place.group_by("file_new", "file"):
            _mark(
                self.successors[self._all[draft]],
                self._all[file],
                self._all[draft].height,
                rows["index_new"],
            )

    def _remove(self, keys: pl.DataFrame) -> None:
        for (number,), rows in keys.group_by("file"):
            file = self._all[number]
            _mark(self.replaced, file, file.height, rows["index"])

    def _keys(self, file: DatedFile) -> pl.LazyFrame:
        """For each row: where it lies, where it came from, and the tick as it came."""

        def column(name: str, dtype: type[pl.DataType]) -> pl.Expr:
            is_there = name in file.schema
            return pl.col(name).cast(dtype) if is_there else pl.lit(None, dtype).alias(name)

        prices = {name: column(f"raw_{name}", pl.Float64) for name in (*QUOTE_LANES, *BAR_LANES)}
        is_quote = pl.coalesce(prices["bid"], prices["ask"]).is_not_null().alias("is_quote")
        sizes = tape_columns(file.schema, InputSettings()).get("size", ())
        # Rows that waited in a state may lack an id, and a repeated run has the same RUN_ID.
        is_draft = self._numbers[file] >= len(self._files)
        without_id = pl.lit("new") if is_draft else pl.col(RUN_ID)
        return (
            file.scan()
            .with_row_index("\0index")
            .select(
                "instrument",
                "accepted",
                is_quote,
                index="\0index",
                file=pl.lit(self._numbers[file], pl.UInt32),
                date=pl.lit(file.date),
                id=column(INPUT_ID, pl.String),
                input=pl.coalesce(column(INPUT_ID, pl.String), without_id),
                name=column(INPUT_FILE, pl.String),
                row=column(INPUT_ROW, pl.Int64),
                time=pl.col("time").to_physical(),
                series=pl.struct("instrument", column("origin", pl.String), is_quote).hash(),
                has_origin=column("origin", pl.String).is_not_null(),
                size=pl.coalesce(*sizes[:1], None).cast(pl.Float64, strict=False),
                prices=pl.struct(prices.values()).hash(),
            )
        )


def _same_rows(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """The same rows of the same input, unless another of its columns was read as another series."""
    wanted = ["id", "row", "is_quote", "instrument", "prices", "date", "file", "index"]
    pairs = old.select(wanted).join(new.select(wanted), ["id", "row", "is_quote"], suffix="_new")
    is_renamed = (
        (pl.col("prices") == pl.col("prices_new")).all().over("id", "instrument", "instrument_new")
    )
    return pairs.filter((pl.col("instrument") == pl.col("instrument_new")) | is_renamed)


def _mark(masks: dict[DatedFile, pl.Series], key: DatedFile, height: int, rows: pl.Series) -> None:
    mask = pl.int_range(height, dtype=pl.UInt32, eager=True).is_in(rows.implode())
    masks[key] = masks[key] | mask if key in masks else mask
