"""Reading format 1, which held raw memory and no names, as the content of format 2.

`format1.json` has the layouts of that memory. They never change, and nothing here may depend on
today's layouts.
"""

import functools
import json
import zlib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.lib.format import descr_to_dtype

from pipeline.compiled import Array
from pipeline.storage.layout import Layout

Content = dict[str, Any]

BARE_KINDS = ("olsen-instrument", "olsen-partition", "olsen-directory", "olsen-batch", "olsen-job")
"""Entries of an agent's table that had no envelope."""

_LANES = 4
_BASKET_MODEL = (
    *("observation", "linear", "inner", "bias", "outer"),
    *("state_noise", "offset_noise", "tick_noise"),
)
_BASKET_BELIEF = ("state", "covariance", "scale", "surprises", "has_offset")


@functools.cache
def layout(name: str) -> Layout:
    """One of the frozen layouts."""
    return descr_to_dtype(json.loads(Path(__file__).with_suffix(".json").read_bytes())[name])


def records(name: str, data: bytes) -> Array:
    """Raw memory as records in one of the frozen layouts, for `conform`."""
    return np.frombuffer(data, layout(name))


def as_envelope(stored: Any) -> list[Any]:
    """A state file was a map, whose checksum covered only its waiting rows."""
    if not isinstance(stored, dict):
        return list(stored)
    rest = (stored.get(key) for key in ("checkpoints", "crc32", "pending"))
    return [stored["format"], stored["version"], *rest]


def open_envelope(rest: list[Any]) -> list[Any]:
    """What followed the kind and the version, less the checksum, which came before the body."""
    *header, checksum, body = rest
    if zlib.crc32(body) != checksum:
        raise ValueError("its checksum is wrong")
    return [*header, body]


def checkpoint(stored: list[Any]) -> Content:
    """The filter up to its windows, each window with two counts and its quotes, then the ticks."""
    strength, body = stored
    fixed, quote = layout("filter"), layout("quote")
    at, window_size = fixed.itemsize - fixed["windows"].itemsize, fixed["windows"].base.itemsize
    parts, counts, quotes = [body[:at]], [], []
    for _ in range(_LANES):
        old, count = body[at], body[at + 1]
        start = at + 2 + window_size
        parts.append(body[at + 2 : start])
        at = start + count * quote.itemsize
        quotes.append(body[start:at])
        counts.append([old, count])
    return {
        "strength": strength,
        "filter": records("filter", b"".join(parts)),
        "counts": counts,
        "quotes": records("quote", b"".join(quotes)),
        "pending": np.frombuffer(body, layout("pending"), offset=at),
    }


def state_file(stored: list[Any]) -> Content:
    checkpoints, pending = stored
    return {"checkpoints": dict(checkpoints), "pending": pending}


def operator(stored: list[Any]) -> Content:
    cells = [
        {"label": label, "times": np.frombuffer(times, kind), "values": _floats(values)}
        for label, kind, times, values in _values(stored)
    ]
    return {"cells": cells}


def volatility(stored: list[Any]) -> Content:
    is_logarithmic, members, products, daily = _values(stored)
    return {
        "is_logarithmic": is_logarithmic,
        "members": records("member", members).reshape(2, 1),
        "products": _floats(products).reshape(2, 1, 1),
        "daily": records("daily", daily),
    }


def covariance(stored: list[Any]) -> Content:
    labels, members, products = _values(stored)
    return {
        "labels": labels,
        "members": records("member", members).reshape(2, len(labels)),
        "products": _floats(products).reshape(2, len(labels), len(labels)),
    }


def basket(stored: list[Any]) -> Content:
    """A basket's detector. Its matrices stay flat, since only the settings tell their shapes."""
    shape, counts, (*matrices, clock, quotes, forecasts), columns = _values(stored)
    arrays = {
        name: np.frombuffer(data, "?" if name == "has_offset" else "<f8")
        for name, data in zip(_BASKET_MODEL + _BASKET_BELIEF, matrices, strict=True)
    }
    arrays["clock"], arrays["quotes"] = records("basket_clock", clock), records("rate", quotes)
    arrays["forecasts"] = _floats(forecasts)
    window = np.zeros(len(columns[-1]), layout("observation"))
    for name, column in zip(window.dtype.names or (), columns, strict=True):
        window[name] = np.frombuffer(column, window.dtype[name])
    schedule = dict(zip(("ticks", "ticks_at_fit", "seconds_since_fit"), counts, strict=True))
    return {"shape": shape, "arrays": arrays, "window": window, **schedule}


def bar_history(stored: list[Any]) -> Content:
    label, fitted, last, times, values, spans = _values(stored)
    return {
        "label": label,
        "fitted": fitted,
        "last": records("bar", last),
        "times": np.frombuffer(times, "<i8"),
        "values": _floats(values),
        "spans": np.frombuffer(spans, "<i8"),
    }


def open_bar(stored: list[Any]) -> Content:
    length, heard, bar = _values(stored)
    return {"length": length, "heard": heard, "bar": records("bar", bar)}


def event_time_merge(stored: list[Any]) -> Content:
    members, held, arrivals, latest, heard = _values(stored)
    return {
        "members": members,
        "held": records("accepted", held),
        "arrivals": _floats(arrivals),
        "latest": np.frombuffer(latest, "<i8"),
        "heard": _floats(heard),
    }


def instrument(stored: list[Any]) -> Content:
    slot, saved, (first_seq, results, contexts, others), tally, watch, seam = stored
    return {
        "order": slot,
        "checkpoint": saved,
        "pending": {
            "first_seq": first_seq,
            "realtime_results": records("earlier", results),
            "contexts": contexts,
            "others": others,
        },
        "stats": _trimmed_record("tally", tally),
        "monitor": _trimmed_record("watch", watch),
        "overlap": _trimmed_record("seam", seam),
    }


def partition(stored: list[Any]) -> Content:
    defaults, instruments, first_defaults, first_instruments, held, early = stored
    return {
        "in_force": {"defaults": defaults, "instruments": instruments},
        "first": {"defaults": first_defaults, "instruments": first_instruments},
        "held": held,
        "early": records("verdict", early),
    }


def directory(stored: list[Any]) -> Content:
    return dict(zip(("partitions", "distant_sources"), stored, strict=True))


def batch(stored: Content) -> Content:
    return {"watermark" if name == "complete_until" else name: v for name, v in stored.items()}


def job(stored: Content) -> Content:
    return {"settings": stored}


def _trimmed_record(name: str, data: bytes) -> Array:
    """One record, which was stored without the zeros at its end."""
    return records(name, data.ljust(layout(name).itemsize, b"\0"))


def _values(stored: list[Any]) -> Any:
    (body,) = stored
    return msgspec.msgpack.decode(body)


def _floats(data: bytes) -> Array:
    return np.frombuffer(data, "<f8")
