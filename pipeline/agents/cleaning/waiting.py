"""The ticks that wait for a historical verdict, with all of them that the filter does not keep."""

from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.agents.cleaning.slots import grown
from pipeline.compiled import Array, entry_point
from pipeline.ticks.records import LANES
from pipeline.wire.encoding import DECODE, ENCODE
from pipeline.wire.layout import Envelope, shape_of
from pipeline.wire.ticks import objects

# A tick's raw values and what its real-time verdict said. These bytes are stored.
EARLIER = np.dtype([("raw", "<f8", (LANES,)), ("reason", "u1"), ("correction", "u1")])
_QUEUE = np.dtype([("first_seq", "i8"), ("length", "i8"), ("head", "i8"), ("tail", "i8")])


class Waited(NamedTuple):
    """Arrays with one element for each tick."""

    earlier: Array
    envelopes: Array
    others: Array


class SavedQueue(msgspec.Struct, array_like=True):
    first_seq: int
    earlier: bytes
    envelopes: list[Envelope]
    others: list[bytes]


class WaitingRoom:
    """A queue for each instrument, linked through one pool, so a batch costs only its own size."""

    def __init__(self) -> None:
        self.queues = np.zeros(0, _QUEUE)
        self._pool = Waited(np.zeros(0, EARLIER), np.zeros(0, object), np.zeros(0, object))
        self._next = np.zeros(0, np.int64)
        self._free = np.zeros(0, np.int64)
        self._free_count = 0

    def reserve(self, slots: int) -> None:
        self.queues = grown(self.queues, slots)

    def add(self, slots: Array, seqs: Array, ticks: Waited) -> None:
        """Queue ticks that have had their real-time verdicts."""
        places = self._allocate(len(slots))
        for column, values in zip(self._pool, ticks, strict=True):
            column[places] = values
        _link(self.queues, self._next, _plain(slots), _plain(seqs), places)

    def take(self, slots: Array, seqs: Array) -> tuple[Waited, Array]:
        """Remove the ticks of these verdicts. Also tells which verdicts had a tick waiting."""
        places = np.empty(len(slots), np.int64)
        _unlink(self.queues, self._next, _plain(slots), _plain(seqs), places)
        was_waiting = places >= 0
        places = places[was_waiting]
        taken = Waited(*(column[places] for column in self._pool))
        self._pool.envelopes[places] = self._pool.others[places] = None
        self._free[self._free_count : self._free_count + len(places)] = places
        self._free_count += len(places)
        return taken, was_waiting

    def save(self, slot: int) -> SavedQueue:
        first_seq, length, place, _ = self.queues[slot].item()
        places = np.empty(length, np.int64)
        _follow(self._next, place, places)
        envelopes = self._pool.envelopes[places].tolist()
        # Each encoding has values that the other cannot hold.
        others = [
            b"" if values is None else ENCODE[envelope.shape.encoding](values)
            for envelope, values in zip(envelopes, self._pool.others[places].tolist(), strict=True)
        ]
        return SavedQueue(first_seq, self._pool.earlier[places].tobytes(), envelopes, others)

    def load(self, saved: list[SavedQueue]) -> None:
        """Fill an empty room with every slot's queue."""
        envelopes: list[Envelope] = []
        others, slots = [], []
        seqs: list[int] = []
        for slot, queue in enumerate(saved):
            for number, (envelope, values) in enumerate(
                zip(queue.envelopes, queue.others, strict=True)
            ):
                envelope.shape = shape_of(*msgspec.structs.astuple(envelope.shape))
                is_joined = number > 0 and _is_one_frame(envelopes[-1], envelope)
                envelopes.append(envelopes[-1] if is_joined else envelope)
                others.append(DECODE[envelope.shape.encoding](values) if values else None)
            slots += [slot] * len(queue.envelopes)
            seqs += range(queue.first_seq, queue.first_seq + len(queue.envelopes))
        self.reserve(len(saved))
        self.queues["first_seq"][: len(saved)] = [queue.first_seq for queue in saved]
        earlier = np.frombuffer(b"".join(queue.earlier for queue in saved), EARLIER)
        self.add(
            np.array(slots), np.array(seqs), Waited(earlier, objects(envelopes), objects(others))
        )

    def _allocate(self, count: int) -> Array:
        if count > self._free_count:
            size = len(self._next)
            self._pool = Waited(*(grown(column, size + count) for column in self._pool))
            self._next, self._free = (
                grown(self._next, size + count),
                grown(self._free, size + count),
            )
            added = np.arange(size, len(self._next))
            self._free[self._free_count : self._free_count + len(added)] = added
            self._free_count += len(added)
        self._free_count -= count
        return self._free[self._free_count : self._free_count + count]


def _is_one_frame(first: Envelope, second: Envelope) -> bool:
    """The source header does not settle it: a topic that is made anew repeats its offsets."""
    return first.shape.is_frame and first.shape is second.shape and first.headers == second.headers


def _plain(numbers: Array) -> Array:
    """One layout of array, so that each kernel is compiled once."""
    return np.array(numbers, np.int64)


@entry_point
def _link(queues: Array, following: Array, slots: Array, seqs: Array, places: Array) -> None:
    for row in range(len(places)):
        queue = queues[slots[row]]
        if queue.length == 0:
            queue.head, queue.first_seq = places[row], seqs[row]
        else:
            following[queue.tail] = places[row]
        queue.tail = places[row]
        queue.length += 1


@entry_point
def _unlink(queues: Array, following: Array, slots: Array, seqs: Array, places: Array) -> None:
    for row in range(len(places)):
        queue = queues[slots[row]]
        places[row] = -1
        if queue.length > 0 and seqs[row] == queue.first_seq:
            places[row], queue.head = queue.head, following[queue.head]
            queue.first_seq += 1
            queue.length -= 1


@entry_point
def _follow(following: Array, place: int, places: Array) -> None:
    for row in range(len(places)):
        places[row], place = place, following[place]
