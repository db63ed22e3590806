"""The rules that need an instrument's settings or the session's: venues and hours."""

from collections.abc import Collection

import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.layout.tape import tape_columns
from pipeline.operators.calendars import calendar
from pipeline.session.slots import grown
from pipeline.settings import Settings
from pipeline.settings.filter import FilterSettings
from pipeline.ticks.records import NO_TIME, Reason, origin_id


class SessionRules:
    """Prepares each batch of TICK records for the filter."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._rules = settings, settings.rules
        self._profiles: dict[tuple[str, ...], int] = {}
        self._own: list[FilterSettings] = []
        self._profile_of = np.zeros(0, np.int64)  # by slot

    def add(self, slot: int, globs: tuple[str, ...]) -> None:
        """Make a new instrument known, by the globs that match it."""
        if globs not in self._profiles:
            self._profiles[globs] = len(self._own)
            self._own.append(self._settings.for_globs(globs))
        self._profile_of = grown(self._profile_of, slot + 1)
        self._profile_of[slot] = self._profiles[globs]

    def apply(self, ticks: Array) -> Array:
        """The ticks with their vetoes."""
        rules = self._rules
        if rules.trading_hours:
            ticks["veto"][self._is_closed(ticks)] = Reason.OUTSIDE_HOURS
        if rules.venues is not None or rules.exclude_venues:
            origins = ticks["origin"]
            kept, excluded = (
                [origin_id(str(name)) for name in names]
                for names in (rules.venues or (), rules.exclude_venues)
            )
            is_other = (rules.venues is not None) & (origins != 0) & ~np.isin(origins, kept)
            ticks["veto"][is_other | np.isin(origins, excluded)] = Reason.VENUE
        return ticks

    def _is_closed(self, ticks: Array) -> Array:
        """The moment of the close still counts as open."""
        is_closed, profiles = np.zeros(len(ticks), np.bool_), self._profile_of[ticks["slot"]]
        for profile in np.unique(profiles):
            own, rows = self._own[profile], (profiles == profile) & (ticks["time"] != NO_TIME)
            periods, times = calendar(own.calendar, own.holidays), ticks["time"][rows]
            ends = periods["end"][:-1]
            before, after = (
                periods["open"][np.searchsorted(ends, times, s)] for s in ("left", "right")
            )
            is_closed[rows] = (before | after) == 0
        return is_closed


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
