"""The calendar that a whole sample of ticks shows: an exchange's, or one round the clock."""

from collections import Counter
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from pipeline.compiled import Array
from pipeline.market.weekends import has_seen_saturday, is_saturday, rests
from pipeline.operators.calendars import calendar, is_open_at
from pipeline.operators.sessions import is_exchange, local_times, sessions
from pipeline.ticks.time_text import DAY, HOUR, MINUTE, SECOND

EXCHANGES = {
    "XNYS": "America/New_York",
    "XTSE": "America/Toronto",
    "BVMF": "America/Sao_Paulo",
    "XLON": "Europe/London",
    "XETR": "Europe/Berlin",
    "XPAR": "Europe/Paris",
    "XSWX": "Europe/Zurich",
    "XBOM": "Asia/Kolkata",
    "XHKG": "Asia/Hong_Kong",
    "XSHG": "Asia/Shanghai",
    "XTKS": "Asia/Tokyo",
    "XKRX": "Asia/Seoul",
    "XASX": "Australia/Sydney",
    "XNZE": "Pacific/Auckland",
    "XTAI": "Asia/Taipei",
    "XSES": "Asia/Singapore",
    "XSAU": "Asia/Riyadh",
    "XIST": "Europe/Istanbul",
    "XJSE": "Africa/Johannesburg",
    "XMEX": "America/Mexico_City",
}
"""Those that are tried, with their zones. Each stands for any with the same hours and holidays."""

_BIN = 15 * MINUTE
_DAYTIME = (7 * HOUR, 19 * HOUR)  # by an exchange's own clock, give or take summer time
_LEAST_BINS = 8  # with ticks, on the average day
_LEAST_INSIDE = 0.8  # share of the ticks that lie in the sessions
_LEAST_ACTIVE = 0.9  # share of the sessions' bins that have ticks, on the days that have any
_MOST_BUSY_OUTSIDE = 0.02  # bins outside the sessions, for each bin inside them
_BUSY, _ACTIVE = 0.5, 0.15  # shares of the count of a usual bin in a session
_NIGHT = 4 * HOUR  # the least daily rest of a market that has sessions
_STRAY = 0.1  # share of the days on which a time of rest may have a tick
_BUSY_HOLIDAY = 0.2  # share of a usual day's ticks


class Activity:
    """How many ticks an instrument has had in each quarter of an hour."""

    def __init__(self, saved: Array | None = None) -> None:
        self._counts: Counter[int] = Counter({} if saved is None else dict(saved.tolist()))

    def __len__(self) -> int:
        return len(self._counts)

    def save(self) -> Array:
        return np.array(sorted(self._counts.items()), np.int64).reshape(-1, 2)

    def add(self, times: Array) -> None:
        if not len(times):
            return
        bins, counts = np.unique(times // _BIN, return_counts=True)
        self._counts.update(dict(zip(bins.tolist(), counts.tolist(), strict=True)))

    @property
    def is_daily(self) -> bool:
        """Whether there is just one tick on each day that has any."""
        return self._counts.total() == len(self.dates())

    def dates(self, least_bins: int = 1) -> set[int]:
        """The days since 1970 that have ticks in at least so many quarters of an hour."""
        days = Counter(each * _BIN // DAY for each in self._counts)
        return {day for day, bins in days.items() if bins >= least_bins}

    def calendar(self, vendors: str = "") -> str | None:
        """The calendar that fits the ticks, or None if they are too few to tell.

        That of the `vendors` holds if most ticks lie in it.
        """
        middles, counts = self._bins()
        if not len(counts):
            return None
        if vendors and not (is_exchange(vendors) and _share_inside(vendors, middles, counts) < 0.5):
            return vendors
        if exchange := self.exchange():
            return exchange
        hours = np.unique(middles // HOUR).tolist()
        if not has_seen_saturday(hours[0], hours[-1]):
            return None
        on_saturdays = sum(map(is_saturday, hours))
        return "fx" if rests(on_saturdays, len(hours), hours[0], hours[-1]) else "continuous"

    def exchange(self) -> str | None:
        """The one whose sessions the ticks fill. It must fit closely, since it leaves some out."""
        middles, counts = self._bins()
        if not len(counts) or len(counts) < _LEAST_BINS * len(np.unique(middles // DAY)):
            return None
        if _longest_rest(middles)[1] < _NIGHT:
            return None
        near = [name for name, zone in EXCHANGES.items() if _is_by_day(zone, middles, counts)]
        fits = {name: _fit(name, middles, counts) for name in near}
        return max(fits, key=fits.__getitem__) if any(fits.values()) else None

    def day_start(self) -> int:
        """When a day begins, in ns from midnight UTC, so that it holds a whole stretch of trading.

        That is midnight, unless the market trades through it and has its night at other hours.
        Then it is the middle of that night, on the side that gives most ticks their own date.
        """
        middles, counts = self._bins()
        start, length = _longest_rest(middles)
        if length < _NIGHT or start + length >= DAY or middles[-1] - middles[0] <= DAY:
            return 0
        middle = start + length // 2
        is_mostly_before = counts[middles % DAY < middle].sum() >= counts.sum() / 2
        return middle - DAY if is_mostly_before else middle

    def _bins(self) -> tuple[Array, Array]:
        """The middle of each bin that has ticks, in order, and their number."""
        bins, counts = self.save().T
        return bins * _BIN + _BIN // 2, counts


def _longest_rest(middles: Array) -> tuple[int, int]:
    """The time of day in UTC at which the longest daily rest begins, and its length."""
    days = np.bincount(middles % DAY // _BIN, minlength=DAY // _BIN)
    active = np.flatnonzero(days > _STRAY * days.max())
    rests = np.diff(active, append=active[0] + DAY // _BIN) - 1
    return int(active[rests.argmax()] + 1) * _BIN, int(rests.max()) * _BIN


def _is_by_day(zone: str, middles: Array, counts: Array) -> bool:
    """A quick look at whether an exchange could fit, since loading its calendar takes a while."""
    moment = datetime.fromtimestamp(max(int(middles[0]) // SECOND, 0), ZoneInfo(zone))
    clock = (middles + (moment.utcoffset() or timedelta()).total_seconds() * SECOND) % DAY
    is_by_day = (_DAYTIME[0] <= clock) & (clock < _DAYTIME[1])
    return bool(counts[is_by_day].sum() >= _LEAST_INSIDE * counts.sum())


def _share_inside(exchange: str, middles: Array, counts: Array) -> float:
    return float(counts[is_open_at(calendar(exchange), middles)].sum() / counts.sum())


def _fit(exchange: str, middles: Array, counts: Array) -> float:
    """From 1 if the ticks fill just the exchange's sessions, down to 0 if they do not fit them."""
    hours, periods = sessions(exchange), calendar(exchange)
    is_inside = is_open_at(periods, middles)
    inside = counts[is_inside].sum() / counts.sum()
    if inside < _LEAST_INSIDE:
        return 0.0
    usual = np.median(counts[is_inside])
    traded = np.unique(hours.nearest(middles[is_inside]))
    of_those_days = (hours.opens[traded, None] + np.arange(_BIN // 2, DAY, _BIN)).ravel()
    is_own = of_those_days < np.repeat(hours.closes[traded], DAY // _BIN)
    open_bins = (is_own & is_open_at(periods, of_those_days)).sum()
    active = (counts[is_inside] >= _ACTIVE * usual).sum() / open_bins
    is_after_close = is_open_at(periods, middles - _BIN)  # the closing auction's bin
    busy_outside = ((counts > _BUSY * usual) & ~is_inside & ~is_after_close).sum()
    dates, places = np.unique(local_times(middles, hours.zone) // DAY * DAY, return_inverse=True)
    by_date = np.bincount(places, counts)
    on_holidays = by_date[~hours.has_date(dates)].max(initial=0)
    if (
        active < _LEAST_ACTIVE
        or busy_outside > _MOST_BUSY_OUTSIDE * open_bins
        or on_holidays > _BUSY_HOLIDAY * np.median(by_date)
    ):
        return 0.0
    return float(inside * active)
