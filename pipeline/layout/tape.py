"""What a tape says of a trade besides its price, and the rules that read it. They keep no state."""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from pipeline.compiled import Array, entry_point
from pipeline.layout.cells import Cells, Column, text_of, without
from pipeline.layout.columns import TAPE_FIELDS
from pipeline.layout.flags import excluded_flag, usual_flag
from pipeline.layout.vendors import taq_columns, vendor_named
from pipeline.settings.input import InputSettings
from pipeline.settings.rules import TAQ_OWN_RULES, Codes, RuleSettings
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.records import PRICE, Flag, Reason

_SYNONYMS = {
    "size": "size tradesize lastsize qty quantity lastqty tradeqty shares tradevolume volume vol "
    "amount",
    "conditions": "conditions condition cond trscond salecondition saleconditions tradeconditions",
    "cancel_flag": "cancelflag corr trcorr correctionindicator tradecorrectionindicator cancelled "
    "canceled iscancelled iscanceled busted inputcorrection correction",
    "trade_id": "tradeid trid execid executionid matchid aggtradeid tid id",
}
"""Each field's usual names, in small letters and without punctuation, the likeliest first."""

_NO_IDS = ("", "0", "-1")
_LONGEST_NUMBER = 18  # digits
_MIXER = np.uint64(0x9E3779B97F4A7C15)

Tape = dict[str, tuple[str, ...]]
"""The columns that hold each field of the tape. A row's value is the first that it has."""


def tape_columns(names: Collection[str], settings: InputSettings) -> Tape:
    """The fields of the tape among these columns.

    >>> tape_columns(["DT", "TR_SCOND", "SIZE", "BIDSIZ"], InputSettings())
    {'size': ('SIZE',), 'conditions': ('TR_SCOND',)}
    """
    return _match(tuple(names), tuple(getattr(settings, field) for field in TAPE_FIELDS))


def may_have_notices(tape: Tape) -> bool:
    """Whether a row can cancel or correct an earlier one."""
    return "trade_id" in tape and "cancel_flag" in tape


def mark_trades(
    ticks: Array,
    is_trade: Array,
    sizes: Array,
    names: Collection[str],
    cells: Cells,
    layout: InputSettings,
    rules: RuleSettings,
) -> None:
    """Set the ids, flags and vetoes of the TICK records that are trades, or notices about them."""
    tape = tape_columns(names, layout)
    has_ids = "trade_id" in tape
    if rules.least_size:
        ticks["veto"][is_trade & (np.abs(sizes) < rules.least_size)] = Reason.SMALL_SIZE
    if has_ids:
        _mark_ids(ticks, is_trade, _texts(map(cells, tape["trade_id"])), sizes)
        if not rules.duplicates:
            ticks["trade_id"] = 0
    for columns, (kept, excluded) in _codes("conditions", tape, names, layout, rules):
        is_out = _is_excluded(_texts(map(cells, columns)), kept, excluded, condition_codes)
        ticks["veto"][is_trade & is_out] = Reason.CONDITION
    if "cancel_flag" in tape:
        _mark_flags(ticks, *_read_flags(tape, names, cells, layout, rules))
    if has_ids:
        ticks["id_number"][~is_trade & (ticks["flag"] < Flag.CANCEL)] = 0


def find_notices(
    rows: pl.DataFrame, layout: InputSettings, rules: RuleSettings, others: Collection[str] = ()
) -> Array | None:
    """Which rows are flagged as notices; None if they have no flag. `others` are more columns."""
    tape = tape_columns(rows.columns, layout)
    if "cancel_flag" not in tape:
        return None
    flags, _ = _read_flags(tape, [*rows.columns, *others], rows.get_column, layout, rules)
    return flags >= Flag.CANCEL


def read_sizes(columns: Sequence[Column], count: int) -> Array:
    """Each row's first size among `columns`, or NaN."""
    sizes = np.full(count, np.nan)
    for column in reversed(columns):
        own = parse_prices(column)
        sizes = np.where(np.isfinite(own), own, sizes)
    return sizes


def has_taq_codes(field: str, column: str, names: Collection[str], layout: InputSettings) -> bool:
    """Whether a column of conditions or of flags is TAQ's own."""
    given = [getattr(layout, each) or "" for each in ("conditions", "cancel_flag")]
    known = taq_columns((*names, *given))
    is_taq = getattr(layout, field) in known or vendor_named(layout.layout).has_taq_codes
    return is_taq or column in known


@functools.lru_cache(1024)
def _match(names: tuple[str, ...], given: tuple[str | None, ...]) -> Tape:
    simple = {name: re.sub(r"[\W_]", "", name).casefold() for name in names}
    if "accepted" in names:  # among verdicts, `correction` is the filter's own
        simple.pop("correction", None)
    found = {}
    for field, own in zip(TAPE_FIELDS, given, strict=True):
        if own is None:
            words = _SYNONYMS[field].split()
            found[field] = tuple(name for word in words for name in simple if simple[name] == word)
        elif own:  # the reader of files gives such a column the field's own name
            found[field] = tuple(name for name in (own, field) if name in names)[:1]
    return {field: own for field, own in found.items() if own}


def _codes(
    field: str, tape: Tape, names: Collection[str], layout: InputSettings, rules: RuleSettings
) -> Iterator[tuple[Sequence[str], tuple[Codes | None, Codes]]]:
    """A field's columns, with the codes to keep and to exclude: the user's, or else TAQ's own."""
    if field not in tape:
        return
    if rules.names_codes(field):
        yield tape[field], rules.codes(field)
    elif rules.vendor_codes:
        columns = [name for name in tape[field] if has_taq_codes(field, name, names, layout)]
        if columns:
            yield columns, TAQ_OWN_RULES.codes(field)


def _mark_ids(ticks: Array, is_trade: Array, ids: pl.Series, sizes: Array) -> None:
    ids = ids.fill_null("")
    hashes, numbers = _hashes(ids)
    hashes = (hashes ^ ticks["origin"]) * _MIXER >> np.uint64(32)
    has_id = ~ids.is_in(_NO_IDS).to_numpy()
    ticks["trade_id"] = np.where(is_trade & has_id, np.maximum(hashes, 1), 0)
    ticks["id_number"], ticks["exact_size"] = np.where(has_id, numbers, 0), np.nan_to_num(sizes)
    mixed = np.nan_to_num(ticks["values"][:, PRICE]).view(np.uint64) * _MIXER
    size = np.nan_to_num(sizes).view(np.uint64)
    ticks["content"] = (mixed ^ (mixed >> np.uint64(29)) ^ size) * _MIXER >> np.uint64(32)


def _read_flags(
    tape: Tape, names: Collection[str], cells: Cells, layout: InputSettings, rules: RuleSettings
) -> tuple[Array, Array]:
    """Each row's Flag, and whether the user's or TAQ's codes gave it rather than the usual ones."""
    usual = list(tape["cancel_flag"])
    flags = np.zeros(len(cells(usual[0])), np.uint8)
    is_excluded = np.zeros(len(flags), np.bool_)
    for columns, (kept, excluded) in _codes("cancel_flag", tape, names, layout, rules):
        texts = _texts(map(cells, columns))
        is_excluded = _is_excluded(texts, kept, excluded, _flags)
        is_taq = rules.preset == "taq" or has_taq_codes("cancel_flag", columns[0], names, layout)
        for cell in texts.filter(is_excluded).unique():
            flags[texts.eq_missing(cell).to_numpy()] = excluded_flag(_code(cell), is_taq)
        usual = [name for name in usual if name not in columns]
    for name in usual:
        column = cells(name)
        distinct = column.unique() if isinstance(column, pl.Series) else column
        texts = _texts([distinct]).drop_nulls().unique()
        meanings = {cell: usual_flag(cell, layout.cancel_flag or name) for cell in texts}
        if any(meanings.values()):
            own = _texts([column]).replace_strict(meanings, default=0, return_dtype=pl.UInt8)
            is_set = (own.to_numpy() != Flag.NONE) & (flags != Flag.CANCEL)
            flags[is_set] = own.to_numpy()[is_set]
    return flags, is_excluded


def _mark_flags(ticks: Array, flags: Array, is_excluded: Array) -> None:
    if not flags.any():
        return
    is_quote = np.isnan(ticks["values"][:, PRICE]) & ~np.isnan(ticks["values"]).all(axis=1)
    flags[is_quote | ticks["is_bar"]] = Flag.NONE
    # Without an id a correction can name no other trade, so it is the corrected trade itself.
    flags[(flags == Flag.CORRECTION) & (ticks["id_number"] == 0) & ~is_excluded] = Flag.NONE
    # A correction keeps its sale condition, in case it turns out to be its trade's only row.
    keeps_reason = (flags == Flag.CORRECTION) & (ticks["veto"] == Reason.CONDITION)
    ticks["flag"] = flags
    ticks["veto"][(flags != Flag.NONE) & ~keeps_reason] = Reason.CANCELLED


def _is_excluded(
    cells: pl.Series,
    kept: Codes | None,
    excluded: Codes,
    split: Callable[[str, set[str]], set[str]],
) -> Array:
    keep, exclude = ({_code(str(code)) for code in codes} for codes in (kept or (), excluded))
    found = {cell: split(cell, keep | exclude) for cell in cells.drop_nulls().unique()}
    out = [
        cell for cell, own in found.items() if own & exclude or (kept is not None and own - keep)
    ]
    return cells.is_in(out).fill_null(False).to_numpy()


def condition_codes(cell: str, known: set[str]) -> set[str]:
    """In "F I" or "4TB" each sign is a code. In "[12, 37]" or "late;odd" each word is."""
    are_signs = all(len(code) < 2 for code in known) and not all(map(str.isdecimal, known))
    words = re.findall(r"[^\s,;|\[\]'\"]+", cell)
    return {_code(word) for word in ("".join(words) if are_signs and "[" not in cell else words)}


def _flags(cell: str, known: set[str]) -> set[str]:
    return {_code(cell)} - {""}


def _code(text: str) -> str:
    """A number is the same code with leading zeros, and a truth value in any letter case."""
    if found := re.fullmatch(r"0*(\d+)(?:\.0)?", text):
        return found[1]
    return text.lower() if text.lower() in ("true", "false") else text


def _texts(columns: Iterable[Column]) -> pl.Series:
    """Each row's first cell among the columns. pandas has NaN for an empty one."""
    texts = [text_of(column).str.strip_suffix(".0") for column in columns]
    return pl.select(
        pl.coalesce(without(each, each.is_in(["nan", "NaN"])) for each in texts)
    ).to_series()


def _hashes(texts: pl.Series) -> tuple[Array, Array]:
    """A hash of each id, and its `id_number`. Both are stored, and Polars' own hash may change."""
    ends = np.cumsum(texts.str.len_bytes().to_numpy(), dtype=np.int64)
    text = np.frombuffer(texts.str.join("").cast(pl.Binary).item(), np.uint8)
    return _fnv(text, ends), _id_numbers(text, ends)


@entry_point
def _id_numbers(text: Array, ends: Array) -> Array:
    """Ids that count upwards, as in T41 and T42, get numbers that do so too."""
    numbers, start = np.empty(len(ends), np.uint64), 0
    for row in range(len(ends)):
        stem_end, number, unit = ends[row], 0, 1
        while stem_end > max(start, ends[row] - _LONGEST_NUMBER):
            digit = int(np.int64(text[stem_end - 1])) - ord("0")
            if not 0 <= digit <= 9:
                break
            stem_end, number, unit = stem_end - 1, number + digit * unit, unit * 10
        stem = np.uint64(0)
        for at in range(start, stem_end):
            stem = (stem ^ np.uint64(text[at])) * _MIXER
            stem ^= stem >> np.uint64(32)
        numbers[row], start = stem + np.uint64(number), ends[row]
    return numbers


@entry_point
def _fnv(text: Array, ends: Array) -> Array:
    hashes, start = np.empty(len(ends), np.uint64), 0
    for row in range(len(ends)):
        value = np.uint64(0xCBF29CE484222325)
        for at in range(start, ends[row]):
            value = (value ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        hashes[row], start = value, ends[row]
    return hashes
