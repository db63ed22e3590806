"""Which trades a tape marks as auctions, or as repeats of an official price."""

import functools
from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.layout.cells import Cells, text_of
from pipeline.layout.tape import condition_codes, has_taq_codes, tape_columns
from pipeline.settings.input import InputSettings
from pipeline.settings.rules import RuleSettings
from pipeline.ticks.auctions import Print

_TAQ_AUCTIONS = frozenset("O56")  # opening, reopening and closing
_TAQ_REPEATS = frozenset("QM9")  # official open, official close and corrected close


def read_prints(
    names: Collection[str], cells: Cells, count: int, layout: InputSettings, rules: RuleSettings
) -> Array:
    """The Print of each of `count` rows."""
    prints = np.zeros(count, np.uint8)
    for name in tape_columns(names, layout).get("conditions", ()):
        is_taq = rules.preset == "taq" or has_taq_codes("conditions", name, names, layout)
        auctions = _TAQ_AUCTIONS if is_taq else frozenset()
        if rules.auction_conditions is not None:
            auctions = frozenset(map(str, rules.auction_conditions))
        if auctions or is_taq:
            column = text_of(cells(name))
            prints[prints == Print.UNKNOWN] = Print.ORDINARY
            for cell in column.drop_nulls().unique():
                kind = _print_of(cell, auctions, is_taq)
                if kind != Print.ORDINARY:
                    prints[(column == cell).fill_null(False).to_numpy()] = kind
    return prints


@functools.lru_cache(4096)
def _print_of(cell: str, auctions: frozenset[str], is_taq: bool) -> Print:
    repeats = _TAQ_REPEATS if is_taq else frozenset()
    codes = condition_codes(cell.removesuffix(".0"), {*auctions, *repeats})
    if codes & auctions:
        return Print.AUCTION
    return Print.REPEAT if codes & repeats else Print.ORDINARY
