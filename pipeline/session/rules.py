"""The rules that need an instrument's settings or the session's: venues and hours."""

from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.layout.tape import tape_columns
from pipeline.operators.calendars import calendar, is_open_at
from pipeline.operators.sessions import Sessions, is_exchange, sessions
from pipeline.session.slots import grown
from pipeline.settings import Settings
from pipeline.settings.filter import FilterSettings
from pipeline.ticks.auctions import AUCTION_REACH, Print
from pipeline.ticks.records import FEED_CALENDARS, NO_TIME, Reason, origin_id


class SessionRules:
    """Prepares each batch of TICK records for the filter."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._rules = settings, settings.rules
        self._profiles: dict[tuple[str, ...], int] = {}
        self._own: list[tuple[FilterSettings, str | None]] = []  # with the calendar, if given
        self._profile_of = np.zeros(0, np.int64)  # by slot

    def add(self, slot: int, globs: tuple[str, ...]) -> None:
        """Make a new instrument known, by the globs that match it."""
        if globs not in self._profiles:
            self._profiles[globs] = len(self._own)
            settings = self._settings
            self._own.append((settings.for_globs(globs), settings.given_calendar(globs)))
        self._profile_of = grown(self._profile_of, slot + 1)
        self._profile_of[slot] = self._profiles[globs]

    def apply(self, ticks: Array) -> Array:
        """The ticks with their vetoes."""
        rules = self._rules
        if rules.trading_hours:
            self._reject_closed(ticks)
        if rules.venues is not None or rules.exclude_venues:
            origins = ticks["origin"]
            kept, excluded = (
                [origin_id(str(name)) for name in names]
                for names in (rules.venues or (), rules.exclude_venues)
            )
            is_other = (rules.venues is not None) & (origins != 0) & ~np.isin(origins, kept)
            ticks["veto"][is_other | np.isin(origins, excluded)] = Reason.VENUE
        return ticks

    def _reject_closed(self, ticks: Array) -> None:
        """Veto the ticks outside the hours of the user's calendar, or else of their vendor's."""
        profiles, has_time = self._profile_of[ticks["slot"]], ticks["time"] != NO_TIME
        for profile in np.unique(profiles):
            own, given = self._own[profile]
            is_own = (profiles == profile) & has_time
            for code in np.unique(ticks["calendar"][is_own]):
                name = given or FEED_CALENDARS[code] or own.calendar
                rows = np.flatnonzero(is_own & (ticks["calendar"] == code))
                is_closed = ~is_open_at(calendar(name, own.holidays), ticks["time"][rows])
                if is_exchange(name):
                    is_closed &= ~_mark_edges(ticks, rows, sessions(name))
                ticks["veto"][rows[is_closed]] = Reason.OUTSIDE_HOURS


def _mark_edges(ticks: Array, rows: Array, hours: Sessions) -> Array:
    """Which rows the tape marks as a session's auction.

    The filter knows an unmarked one by its size, so it is told which trades come at the right time.
    """
    times, prints = ticks["time"][rows], ticks["print"][rows]
    near, distance = hours.locate(times)
    is_near = distance <= AUCTION_REACH
    is_between = (times > hours.opens[near] + AUCTION_REACH) & (times < hours.closes[near])
    is_at_edge = is_near & ~is_between & (ticks["veto"][rows] == Reason.OK)
    marks = np.where(is_at_edge, Print.AT_EDGE, Print.ORDINARY)
    ticks["print"][rows] = np.where(prints == Print.UNKNOWN, marks, prints)
    return is_near & (prints == Print.AUCTION)


def require_rule_columns(settings: Settings, names: Collection[str]) -> None:
    """Refuse rules that would silently do nothing, for lack of their column."""
    rules, found = settings.rules, {*tape_columns(names, settings.input), *names}
    needs = {
        "conditions": rules.codes("conditions") != (None, ()),
        "cancel_flag": rules.keep_flags is not None or rules.exclude_flags,
        "size": rules.least_size,
        "origin": rules.venues is not None or rules.exclude_venues,
    }
    for field, is_needed in needs.items():
        if is_needed and field not in found and "price" in names:
            raise InputError(
                f"[rules] needs the field {field}, and no column has a usual name for it; "
                f"give --column {field}=NAME, or {field} = NAME in [input]"
            )
