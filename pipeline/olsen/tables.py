"""The arrays behind a bank of filters, which grow as instruments appear."""

import zlib
from collections import defaultdict

import numpy as np

from pipeline.olsen.artificial import LINK
from pipeline.olsen.links import sources_of
from pipeline.olsen.loops import Filters
from pipeline.olsen.parameters import PARAMETERS, pack
from pipeline.olsen.state import FILTER
from pipeline.operators.calendars import PERIOD, calendar
from pipeline.settings import Settings
from pipeline.settings.filter import FilterSettings


class Tables:
    """Gives each instrument a slot, its parameters and its links to others."""

    def __init__(self, settings: Settings) -> None:
        self.slots: dict[str, int] = {}
        self.has_links = False
        states, profiles, links = (np.zeros(1, dtype) for dtype in (FILTER, np.int32, LINK))
        parameters, periods = np.zeros(0, PARAMETERS), np.zeros(0, PERIOD)
        self.filters = Filters(states, profiles, links, parameters, periods)
        self._settings = settings
        self._profiles: dict[tuple[str, ...], tuple[int, FilterSettings]] = {}
        self._calendars: dict[tuple[str, tuple[str, ...]], range] = {}
        self._awaited: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)

    def add(self, name: str) -> int:
        """A new instrument's slot."""
        profile, settings = self._profile(name)
        slot = self.slots[name] = len(self.slots)
        states, profiles, links = self.filters[:3]
        if slot == len(states):
            for array in (states, profiles, links):
                # In place, since a copy would double the memory. No view of them outlives a call.
                array.resize(slot + 1 + slot // 4, refcheck=False)
        profiles[slot] = profile
        for follower, k in self._awaited.pop(name, ()):
            links["slots"][follower, k] = slot
        if settings.sources:
            self._link(slot, sources_of(name, settings))
        return slot

    def configure(self, name: str, settings: Settings) -> None:
        """Give one instrument parameters and links of its own."""
        slot, own = self.slots[name], settings.for_instrument(name)
        profile = self._add_profile(own)
        self.filters.profiles[slot] = profile
        for awaited in self._awaited.values():
            awaited[:] = (place for place in awaited if place[0] != slot)
        if own.sources or self.has_links:
            self._link(slot, sources_of(name, own))

    def copy_of(self, slot: int) -> Filters:
        """One filter in slot 0, with its sources after it."""
        states, profiles, links = self.filters[:3]
        sources = links["slots"][slot, : links["count"][slot]]
        chosen = [slot, *np.maximum(sources, 0)]
        copy = self.filters._replace(
            states=states[chosen], profiles=profiles[chosen], links=links[chosen]
        )
        places = np.arange(1, len(chosen))
        copy.links["slots"][0, : len(sources)] = np.where(sources < 0, -1, places)
        return copy

    def _link(self, slot: int, sources: dict[str, int]) -> None:
        link, self.has_links = self.filters.links[slot], True
        link["count"], link["signature"] = len(sources), zlib.crc32(repr(sources).encode())
        self.filters.states["implied"]["signature"][slot] = link["signature"]
        for k, (source, sign) in enumerate(sources.items()):
            link["slots"][k], link["signs"][k] = self.slots.get(source, -1), sign
            if source not in self.slots:
                self._awaited[source].append((slot, k))

    def _profile(self, name: str) -> tuple[int, FilterSettings]:
        """The index of an instrument's parameters, which it shares with those of the same globs."""
        globs = self._settings.globs_for(name)
        if globs not in self._profiles:
            settings = self._settings.for_globs(globs)
            self._profiles[globs] = self._add_profile(settings), settings
        return self._profiles[globs]

    def _add_profile(self, settings: FilterSettings) -> int:
        filters = self.filters
        key, periods = (settings.calendar, settings.holidays), filters.periods
        if key not in self._calendars:
            periods = np.concatenate([periods, calendar(*key)], dtype=PERIOD)
            self._calendars[key] = range(len(filters.periods), len(periods))
        own = pack(settings, self._calendars[key])
        parameters = np.concatenate([filters.parameters, own], dtype=PARAMETERS)
        self.filters = filters._replace(parameters=parameters, periods=periods)
        return len(parameters) - 1
