"""What a cancel or a correction does to the earlier trade whose id it bears.

Files and the worker differ only in how they find that trade.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.session.recent_trades import Place
from pipeline.settings.rules import RuleSettings
from pipeline.ticks.records import NO_TIME, REASONS, Flag, Reason
from pipeline.ticks.time_text import HOUR, SECOND
from pipeline.ticks.times import format_times, parse_times
from pipeline.wire.messages import Amendment

LATEST_NOTICE = 24 * HOUR
"""The longest time from a trade to its notice, in ns."""

_OUT_OF_ORDER = 60 * SECOND  # a row that is later than this cannot stand where it came
_LASTING_REASONS = (  # which no new price or size would change
    Reason.MISSING,
    Reason.TIME_REVERSAL,
    Reason.CONDITION,
    Reason.CANCELLED,
    Reason.VENUE,
    Reason.OUTSIDE_HOURS,
)


class Trade(NamedTuple):
    """A TRADE record."""

    key: int
    seq: int
    time: int
    price: float
    size: float
    market: float
    reach: float
    reason: int
    is_cancelled: bool
    is_replaced: bool


class Notice(NamedTuple):
    """A NOTICE record."""

    row: int
    slot: int
    flag: int
    place: int
    now: int
    day_start: int


class Revision(NamedTuple):
    """The verdict that a notice gives a trade. Of several, the last counts."""

    instrument: str
    seq: int
    time: int
    reason: str
    price: float | None
    """None if the trade is rejected."""

    size: float | None
    """None if it stays as it came."""

    decided_at: int

    @property
    def accepted(self) -> bool:
        return self.reason == "ok"

    def as_amendment(self) -> Amendment:
        """The message that tells of it."""
        time, decided_at = format_times([self.time, self.decided_at])
        return Amendment(
            self.instrument,
            self.seq,
            self.accepted,
            amended_at=decided_at or "",
            time=time,
            reason=self.reason,
            price=self.price,
            size=self.size,
        )


def last_revision(revisions: Sequence[Revision], instrument: str, seq: int) -> Revision | None:
    """The one that counts for a trade, if it has any."""
    own = [each for each in revisions if (each.instrument, each.seq) == (instrument, seq)]
    return own[-1] if own else None


def revisions_in(amendments: Sequence[Amendment]) -> list[Revision]:
    """Those of the amendments that come from the tape. An operator's has no reason."""
    own = [each for each in amendments if each.reason is not None]
    times = parse_times([each.time for each in own]).tolist()
    decided = parse_times([each.amended_at for each in own]).tolist()
    return [
        Revision(each.instrument, each.seq, time, str(each.reason), each.price, each.size, at)
        for each, time, at in zip(own, times, decided, strict=True)
    ]


class NoticeResolver:
    """Goes through trades and notices in their order, and keeps the trades that notices name."""

    def __init__(self, wanted: Array, rules: RuleSettings, depth: float = math.inf) -> None:
        """`wanted` has the notices' keys. A notice reaches back over at most `depth` records."""
        self.unmatched = 0
        """How many notices have found no earlier trade."""

        self._wanted, self._least_size, self._depth = np.unique(wanted), rules.least_size, depth
        self._first = self._next = 0  # the numbers of the oldest record so far, and of the next
        self._latest: dict[int, tuple[int, Trade]] = {}  # by key, with the record's number

    @property
    def has_found_all(self) -> bool:
        """Whether every wanted key has a trade."""
        return len(self._latest) == len(self._wanted)

    def look_back(self, trades: Array) -> None:
        """Take in the TRADE records that came just before all those so far."""
        self._first -= len(trades)
        for row in self._wanted_rows(trades)[::-1]:
            trade = Trade(*trades[row].item())
            self._latest.setdefault(trade.key, (self._first + row, trade))

    def resolve(self, trades: Array, notices: Array, names: Sequence[str]) -> list[Revision]:
        """Take in the next records. A notice's is overwritten with its trade as that now stands."""
        revisions = []
        first, self._next = self._next, self._next + len(trades)
        notice_in = {notice.row: notice for notice in map(Notice._make, notices.tolist())}
        for row in self._wanted_rows(trades):
            trade = Trade(*trades[row].item())
            if row in notice_in:
                trades["key"][row] = 0
                notice = notice_in[row]
                outcome = self._apply(notice, trade, first + row, names[notice.slot])
                if outcome is None:
                    continue
                trade, revision = outcome
                trades[row] = trade
                if revision:
                    revisions.append(revision)
            self._latest[trade.key] = first + row, trade
        return revisions

    def _wanted_rows(self, trades: Array) -> list[int]:
        return _rows_among(trades, self._wanted).tolist()

    def _apply(
        self, notice: Notice, row: Trade, number: int, name: str
    ) -> tuple[Trade, Revision | None] | None:
        """The trade that a notice's id stands for from now on, and any new verdict on it."""
        found_at, trade = self._latest.get(row.key, (0, None))
        if trade is None or number - found_at > self._depth or not _refers_to(notice, row, trade):
            self.unmatched += 1
            if not _is_a_trade_itself(notice, row):
                return None
            reason = Reason.OK if row.reason == Reason.CANCELLED else row.reason
            trade = row._replace(reason=reason, is_cancelled=True)

        if notice.flag == Flag.CANCEL:
            revised = trade._replace(is_cancelled=True)
        else:
            revised = _corrected(trade, row)
        if revised == trade:
            return trade, None
        reason = self._reason(revised, row)
        price = revised.price if reason == Reason.OK else None
        size = revised.size if revised.is_replaced and revised.size else None
        return revised, Revision(
            name, trade.seq, trade.time, REASONS[reason], price, size, notice.now
        )

    def _reason(self, trade: Trade, notice_row: Trade) -> int:
        if trade.is_cancelled:
            return Reason.CANCELLED
        if trade.reason in _LASTING_REASONS:
            return trade.reason
        if 0 < abs(trade.size) < self._least_size:
            return Reason.SMALL_SIZE
        return Reason.OK if _is_credible(trade.price, trade, notice_row) else Reason.CHANGE


@entry_point
def _rows_among(trades: Array, keys: Array) -> Array:
    """The rows that have one of some sorted keys. NumPy's `isin` is slow for many short arrays."""
    rows, count = np.empty(len(trades), np.int64), 0
    for row in range(len(trades)):
        key, low, high = trades[row].key, 0, len(keys)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if keys[middle] <= key else (low, middle)
        if high and keys[low] == key:
            rows[count] = row
            count += 1
    return rows[:count]


def _refers_to(notice: Notice, row: Trade, trade: Trade) -> bool:
    """Whether a notice is about the latest trade with its id, which it may share by chance."""
    if notice.place == Place.CLASHING or notice.now - trade.time > LATEST_NOTICE:
        return False
    is_unlike = _differ(row.price, trade.price) or _differ(row.size, trade.size)
    if notice.flag == Flag.CANCEL and is_unlike and not trade.is_replaced:
        return False
    if row.time == trade.time or not _is_given(row.price):
        return True
    return notice.place != Place.AHEAD and trade.time >= notice.day_start


def _is_a_trade_itself(notice: Notice, row: Trade) -> bool:
    """Whether a notice that names no known trade may be the only row that the trade has."""
    is_in_order = row.time != NO_TIME and notice.now - row.time <= _OUT_OF_ORDER
    return _is_given(row.price) and is_in_order and notice.place != Place.BEHIND


def _corrected(trade: Trade, row: Trade) -> Trade:
    has_price = _is_given(row.price) or (row.price == 0 and _is_credible(0, trade, row))
    return trade._replace(
        price=row.price if has_price else trade.price,
        size=row.size or trade.size,
        is_cancelled=False,  # under MiFID II an amendment follows a cancel of the same trade
        is_replaced=True,
    )


def _is_credible(price: float, *rows: Trade) -> bool:
    """Whether a price is near the market, as that stood at one of these rows."""
    known = [row for row in rows if not math.isnan(row.market)]
    if not known:
        return 0 < price < math.inf
    return any(
        abs(price - row.market) <= row.reach and (price > 0 or row.market <= 0) for row in known
    )


def _is_given(value: float) -> bool:
    """Notices fill a price or a size that they lack with 0."""
    return value != 0 and not math.isnan(value)


def _differ(one: float, other: float) -> bool:
    """A cancel may repeat its trade with the sign reversed, or with fewer digits."""
    are_given = _is_given(one) and _is_given(other)
    return are_given and not math.isclose(abs(one), abs(other), rel_tol=1e-7)
