"""Where a bank keeps its filters: in place while they are in use, and else packed.

A filter that has had few ticks is nearly all zeros. Many instruments, such as far options, never
have more, so only their other words are kept between batches.
"""

import functools

import numpy as np

from pipeline.compiled import Array, brief_entry_point
from pipeline.olsen.state.layout import FILTER

MAX_UNPACKED = 512  # young filters; a bank with fewer instruments never packs one
_YOUNG = 32  # ticks, up to which a packed filter takes under a quarter of the room
_PACKED = -1
_WORDS = FILTER.itemsize // 8
_WORD = np.dtype([("at", np.min_scalar_type(_WORDS)), ("bits", "u8")])
_STRIDE = 32  # words that are tested for zero at once


class FilterStore:
    """FILTER records by slot. One that has been fetched is in `states[places[slot]]`.

    Both arrays grow in place, since a copy would double the memory. So no view of them may be
    kept while another slot is added or fetched.
    """

    def __init__(self) -> None:
        self.states, self.places = np.zeros(0, FILTER), np.zeros(0, np.int32)
        self._packed: list[bytes] = []
        self._free: list[int] = []
        self._fetched: list[int] = []  # since filters were last packed

    def add(self, lower_limit: float) -> None:
        """Give the next slot a filter that has seen nothing."""
        slot = len(self._packed)
        self._packed.append(_new_filter(lower_limit))
        grow(self.places, slot)
        self.places[slot] = _PACKED

    def state(self, slot: int) -> Array:
        """A view of one filter."""
        if self.places[slot] == _PACKED:
            self.fetch(np.array([slot]))
        place = self.places[slot]
        return self.states[place : place + 1]

    def fetch(self, slots: Array) -> None:
        """Bring these distinct slots' filters into place. Young ones of other slots may leave."""
        missing = slots[self.places[slots] == _PACKED].tolist()
        if not missing:
            return
        if len(self._fetched) + len(missing) > MAX_UNPACKED:
            self._pack_young(set(slots.tolist()))
        while len(self._free) < len(missing):
            first = len(self.states)
            grow(self.states, first)
            self._free[:0] = reversed(range(first, len(self.states)))
        words = self._words()
        for slot in missing:
            place = self.places[slot] = self._free.pop()
            if self._packed[slot]:
                _unpack(np.frombuffer(self._packed[slot], _WORD), words, place)
                self._packed[slot] = b""
        self._fetched += missing

    def are_young(self, slots: Array) -> Array:
        """Which of these filters are packed, or may be by the next fetch."""
        places = self.places[slots]
        is_young = places == _PACKED
        is_young[~is_young] = self.states["serial"][places[~is_young]] < _YOUNG
        return np.asarray(is_young)

    def _pack_young(self, wanted: set[int]) -> None:
        fetched = np.array(self._fetched, int)
        young = fetched[self.are_young(fetched)].tolist()
        self._fetched = [slot for slot in young if slot in wanted]
        words, kept = self._words(), np.empty(_WORDS, _WORD)
        for slot in set(young) - wanted:
            place, self.places[slot] = int(self.places[slot]), _PACKED
            self._packed[slot] = kept[: _pack(words, place, kept)].tobytes()
            self._free.append(place)

    def _words(self) -> Array:
        return np.ndarray((len(self.states), _WORDS), np.uint64, self.states)


def grow(array: Array, index: int) -> None:
    """Lengthen an array in place with zeros, if it does not reach this index."""
    if index >= len(array):
        array.resize(index + 1 + index // 4, refcheck=False)


@functools.lru_cache(maxsize=256)
def _new_filter(lower_limit: float) -> bytes:
    """A packed filter that has seen nothing."""
    state, kept = np.zeros(1, FILTER), np.empty(_WORDS, _WORD)
    state["domain"]["lower_limit"] = lower_limit
    return kept[: _pack(np.ndarray((1, _WORDS), np.uint64, state), 0, kept)].tobytes()


@brief_entry_point
def _pack(words: Array, place: int, kept: Array) -> int:
    """Move a filter's words that are not zero into `kept`. Returns how many there are."""
    own, count = words[place], 0
    for start in range(0, _WORDS, _STRIDE):
        bits = np.uint64(0)
        for word in own[start : start + _STRIDE]:
            bits |= word
        if bits:
            for at in range(start, min(start + _STRIDE, _WORDS)):
                if own[at]:
                    kept[count].at, kept[count].bits, own[at] = at, own[at], 0
                    count += 1
    return count


@brief_entry_point
def _unpack(kept: Array, words: Array, place: int) -> None:
    for word in kept:
        words[place, word.at] = word.bits
