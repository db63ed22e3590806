"""The arrays behind a bank of filters, which grow as instruments appear."""

import zlib
from collections import defaultdict

import numpy as np

from pipeline.compiled import Array
from pipeline.olsen.loops import Filters
from pipeline.olsen.sources import LINK, sources_of
from pipeline.olsen.state.parameters import PARAMETERS, pack
from pipeline.olsen.state.store import FilterStore, grow
from pipeline.operators.calendars import PERIOD, calendar
from pipeline.settings import Settings
from pipeline.settings.filter import MAX_SOURCES, FilterSettings


class Tables:
    """Gives each instrument a slot, its parameters and its links to others."""

    def __init__(self, settings: Settings, model: Array) -> None:
        self.slots: dict[str, int] = {}
        self.has_links = False
        self.store = store = FilterStore()
        tables = (np.zeros(0, dtype) for dtype in (np.int32, LINK, PARAMETERS, PERIOD))
        self.filters = Filters._make((store.states, store.places, *tables, model))
        self._settings = settings
        self._profiles: dict[tuple[str, ...], tuple[int, FilterSettings]] = {}
        self._calendars: dict[tuple[str, tuple[str, ...]], range] = {}
        self._awaited: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)

    def add(self, name: str) -> int:
        """A new instrument's slot."""
        profile, settings = self._profile(name)
        slot = self.slots[name] = len(self.slots)
        profiles, links = self.filters.profiles, self.filters.links
        self.store.add(self.filters.parameters["lower_limit"][profile])
        grow(profiles, slot)
        grow(links, slot)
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

    def fetch(self, slots: Array) -> None:
        """Bring these distinct slots' filters into place, with those of their sources."""
        if self.has_links:
            links = self.filters.links[slots]
            sources = links["slots"][np.arange(MAX_SOURCES) < links["count"][:, None]]
            slots = np.union1d(slots, sources[sources >= 0])
        self.store.fetch(slots)

    def copy_of(self, slot: int) -> Filters:
        """One filter in slot 0, with its sources after it."""
        self.fetch(np.array([slot]))
        states, places, profiles, links = self.filters[:4]
        sources = links["slots"][slot, : links["count"][slot]]
        chosen = [slot, *np.where(sources < 0, slot, sources)]
        own = np.arange(len(chosen), dtype=np.int32)
        copy = self.filters._replace(
            states=states[places[chosen]],
            places=own,
            profiles=profiles[chosen],
            links=links[chosen],
        )
        copy.links["slots"][0, : len(sources)] = np.where(sources < 0, -1, own[1:])
        return copy

    def _link(self, slot: int, sources: dict[str, int]) -> None:
        link, self.has_links = self.filters.links[slot], True
        link["count"], link["signature"] = len(sources), zlib.crc32(repr(sources).encode())
        self.store.state(slot)["implied"]["signature"] = link["signature"]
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
