"""Checkpoints: one filter's state as versioned msgpack (section 9.3).

A checkpoint is the array [name, version, kind, crc32, body]. The body is the filter's record from
`state.py`, little-endian, less the slots that hold no quote or tick.
"""

import json
import zlib
from typing import Any

import msgpack
import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.olsen.state import (
    FILTER,
    LONGEST_WAIT,
    MOST_OLD_QUOTES,
    MOST_QUOTES,
    PENDING,
    QUOTE,
    WINDOW,
)
from pipeline.ticks.records import CORRECTIONS, LANES, REASONS

NAME = "olsen-checkpoint"
VERSION = 1


def _offset(record: Any, field: str) -> int:
    return record.fields[field][1]


_HEAD = _offset(FILTER, "windows")
_WINDOW_HEAD = _offset(WINDOW, "quotes")
_RING = _offset(FILTER, "pending")
_BOUNDS = 3 * 8  # a window starts with `first`, `normal` and `end`


def encode(state: Array, kind: str = "strong") -> bytes:
    """The checkpoint of a filter, given as an array of one FILTER record."""
    raw = state.view(np.uint8).data
    words = raw.cast("q")
    parts: list[Any] = [raw[:_HEAD]]
    for start in range(_HEAD, _RING, WINDOW.itemsize):
        first, normal, end = words[start // 8 : start // 8 + 3]
        quotes = start + _WINDOW_HEAD
        parts += (
            (normal - first).to_bytes(1) + (end - first).to_bytes(1),
            raw[start + _BOUNDS : quotes],
            raw[quotes + first * QUOTE.itemsize : quotes + end * QUOTE.itemsize],
        )
    settled, serial = (words[_offset(FILTER, name) // 8] for name in ("settled", "serial"))
    start = _RING + settled % LONGEST_WAIT * PENDING.itemsize
    stop = start + (serial - settled) * PENDING.itemsize
    parts += raw[start:stop], raw[_RING : _RING + max(stop - FILTER.itemsize, 0)]
    body = b"".join(parts)
    return msgpack.packb([NAME, VERSION, kind, zlib.crc32(body), body])


def decode(data: bytes) -> tuple[Array, str]:
    """An array of one FILTER record, and whether the checkpoint was "strong" or "weak"."""
    try:
        name, version, *content = msgpack.unpackb(data)
        if name != NAME:
            raise ValueError("it has another name")
        if version != VERSION:
            raise InputError(f"the checkpoint has format {version!r}; upgrade to read it")
        kind, crc, body = content
        if zlib.crc32(body) != crc or kind not in ("strong", "weak"):
            raise ValueError("its checksum is wrong")
        return _unpack(body), kind
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, msgpack.UnpackException) as error:
        raise InputError(f"not a checkpoint, or a damaged one: {error}") from None


def weaken(state: Array, *, keep_level: bool) -> Array:
    """A fresh filter with what `state` has learned and, if wanted, where its market was."""
    weak = np.zeros(1, FILTER)
    for name in ("valid_ticks", "lower_limit", "two_sided", "is_bar", "spreads"):
        weak[name] = state[name]
    weak["implied"] = state["implied"]
    weak["implied"]["is_current"] = weak["implied"]["has_levels"] = False
    for name in ("markets", "age"):
        weak["clock"][name] = state["clock"][name]
    for name in ("statistics", "is_spread", "hidden"):
        weak["windows"][name] = state["windows"][name]
    if keep_level:
        weak["seq"] = weak["final_seq"] = state["seq"]
        weak["stamps"], weak["hypothesis"] = state["stamps"], state["hypothesis"]
        weak["hypothesis"]["since_serial"] = 0
        for name in ("market", "valid"):
            weak["windows"][name] = state["windows"][name]
        has_level = (state["windows"]["end"] > 0) | state["windows"]["has_last_valid"]
        weak["windows"]["has_last_valid"] = has_level
        weak["windows"]["last_valid"]["x"] = state["windows"]["market"]
    return weak


def describe(data: bytes) -> str:
    """A checkpoint as JSON for people to read (section 10.1). `state.py` explains the fields."""
    states, kind = decode(data)
    state = _plain(states[0])
    for window in state["windows"]:
        quotes, normal, end = window.pop("quotes"), window.pop("normal"), window.pop("end")
        window["old_valid_quotes"] = quotes[window.pop("first") : normal]
        window["quotes"] = quotes[normal:end]
    lanes = (
        ("open", "high", "low", "close") if state["is_bar"] else ("bid", "ask", "price", "spread")
    )
    state["windows"] = {
        lane: window
        for lane, window in zip(lanes, state["windows"], strict=True)
        if window["quotes"] or window["statistics"]["valid_quotes"]
    }
    serials = range(state["settled"], state["serial"])
    state["pending"] = [state["pending"][serial % LONGEST_WAIT] for serial in serials]
    return json.dumps({"version": VERSION, "kind": kind, **state}, indent=1)


def _unpack(body: bytes) -> Array:
    """Rebuild the record. Compiled code checks no index, so every count is checked here."""
    states = np.zeros(1, FILTER)
    raw, state = states.view(np.uint8).data, states[0]
    raw[:_HEAD], at = body[:_HEAD], _HEAD
    for lane in range(LANES):
        old, count = body[at], body[at + 1]
        if old > MOST_OLD_QUOTES or not 0 <= count - old <= MOST_QUOTES:
            raise ValueError("a window is too long")
        start = _HEAD + lane * WINDOW.itemsize
        size = _WINDOW_HEAD - _BOUNDS + count * QUOTE.itemsize
        raw[start : start + _BOUNDS] = np.array([0, old, count], "<i8").tobytes()
        raw[start + _BOUNDS : start + _BOUNDS + size] = body[at + 2 : at + 2 + size]
        at += 2 + size
    ticks = np.frombuffer(body, PENDING, offset=at)
    settled, reported, serial = (int(state[name]) for name in ("settled", "reported", "serial"))
    if not (0 <= settled <= reported <= serial == settled + len(ticks) < settled + LONGEST_WAIT):
        raise ValueError("its waiting ticks do not add up")
    if int(state["seq"]) - int(state["final_seq"]) != ticks["is_live"][reported - settled :].sum():
        raise ValueError("its verdicts do not add up")
    if (ticks["veto"] >= len(REASONS)).any() or (
        ticks["amendment"]["kind"] >= len(CORRECTIONS)
    ).any():
        raise ValueError("it has an unknown reason or correction")
    state["pending"][np.arange(settled, serial) % LONGEST_WAIT] = ticks
    return states


def _plain(value: Any, name: str = "") -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value]
    if value.dtype.names:
        return {field: _plain(value[field], field) for field in value.dtype.names}
    if name in ("time", "latest", "leap_from", "leap_to", "since_time", "period_end"):
        return str(np.datetime_as_string(np.datetime64(int(value), "ns"), timezone="UTC"))
    if name == "veto":
        return REASONS[value]
    return value.item() if np.isfinite(value) else str(value)
