"""The `[rules]` table: what is rejected on the tape's own word, before the filter sees it."""

from typing import Annotated, Literal

from msgspec import Meta

from pipeline.settings.section import Section

Codes = tuple[str | int, ...]

TAQ_EXCLUDED_CONDITIONS = {
    "B": "average price on the consolidated tape, and a bunched trade on Nasdaq's",
    "C": "cash trade, settled on the same day",
    "G": "bunched and reported late",
    "H": "price variation trade",
    "M": "a market's official close, which repeats a trade",
    "N": "settled on the next day",
    "P": "prior reference price",
    "Q": "a market's official open, which repeats a trade",
    "R": "settled at the seller's option",
    "U": "extended hours, out of sequence",
    "V": "contingent trade",
    "W": "average price on Nasdaq's tape",
    "Z": "sold out of sequence",
    "4": "derivatively priced",
    "7": "qualified contingent trade",
    "9": "corrected consolidated close",
}
"""The sale conditions under which a price is not that of the market at the time of its stamp."""

TAQ_KEPT_FLAGS = (0, 1)
"""0 is a regular trade, and 1 one that stands at its own time with its corrected data.

7 and 8 were later declared erroneous or cancelled. 10, 11 and 12 are the notices that say so.
"""


class RuleSettings(Section, frozen=True):
    """Each rule is off until it is set, but for `vendor_codes`, `duplicates` and cancel flags."""

    vendor_codes: bool = True
    """TAQ's own columns of conditions and flags are read by TAQ's codes, unless you name any."""

    preset: Literal["none", "taq"] = "none"
    """The preset "taq" sets `exclude_conditions` and `keep_flags` for NYSE's Daily TAQ."""

    exclude_conditions: Codes | None = None
    """A trade that has one of these sale conditions is rejected as `condition`."""

    keep_conditions: Codes | None = None
    """A trade that has any other sale condition than these is rejected as `condition`."""

    auction_conditions: Codes | None = None
    """A trade that has one of these sale conditions is an auction's print. TAQ's are known."""

    exclude_flags: Codes | None = None
    """A row whose cancel flag is one of these is `cancelled`. They replace the usual values."""

    keep_flags: Codes | None = None
    """A trade that has any other cancel flag than these is rejected as `cancelled`."""

    venues: Codes | None = None
    """A tick from any other origin than these is rejected as `venue`."""

    exclude_venues: Codes = ()
    """A tick from one of these origins is rejected as `venue`."""

    trading_hours: bool = False
    """A tick outside the hours of its instrument's `calendar` is rejected as `outside_hours`."""

    least_size: Annotated[float, Meta(ge=0, le=1e18)] = 0.0
    """A smaller trade is rejected as `small_size`."""

    duplicates: bool = True
    """A trade that repeats the id, price and size of a recent one is rejected as `duplicate`."""

    remembered_trades: Annotated[int, Meta(ge=0, le=10**9)] = 1_000_000
    """How many of a partition's latest trades a worker keeps for cancels, at 51 bytes each."""

    def names_codes(self, field: str) -> bool:
        """Whether the user has said which codes of `conditions` or of `cancel_flag` count."""
        return self.preset == "taq" or self._given(field) != (None, None)

    def codes(self, field: str) -> tuple[Codes | None, Codes]:
        """The field's codes to keep, if only some are, and those to exclude."""
        kept, excluded = self._given(field)
        if self.preset == "taq" and field == "conditions" and excluded is None:
            excluded = tuple(TAQ_EXCLUDED_CONDITIONS)
        if self.preset == "taq" and field == "cancel_flag" and kept is None:
            kept = TAQ_KEPT_FLAGS
        return kept, excluded or ()

    def _given(self, field: str) -> tuple[Codes | None, Codes | None]:
        if field == "conditions":
            return self.keep_conditions, self.exclude_conditions
        return self.keep_flags, self.exclude_flags


TAQ_OWN_RULES = RuleSettings(
    exclude_conditions=tuple(TAQ_EXCLUDED_CONDITIONS), exclude_flags=(7, 8, 10, 11, 12)
)
"""For columns that only their names show to be TAQ's. An unknown flag then rejects nothing."""
