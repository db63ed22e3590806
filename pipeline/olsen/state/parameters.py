"""An instrument's settings as a record that compiled code can read."""

import math

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.settings.filter import MAX_TRUSTED_ORIGINS, FilterSettings
from pipeline.ticks.records import origin_id

# Section 6.2. Rates are in percent, and none has been near -5.
_LOWER_LIMITS = {"auto": 0.0, "price": 0.0, "rate": -5.0, "points": -math.inf}

_NUMBERS = {
    name: np.dtype(type(value))
    for name, value in msgspec.structs.asdict(FilterSettings()).items()
    if isinstance(value, int | float)
}

PARAMETERS = np.dtype(
    [
        *_NUMBERS.items(),
        ("lower_limit", "f8"),
        ("learns_domain", "?"),
        ("reversal_tolerance_ms", "f8"),  # negative if it is learned
        ("calendar_start", "i8"),  # where its calendar lies in the table of all periods
        ("calendar_end", "i8"),
        ("trusted_count", "i8"),
        ("trusted_origins", "u4", (MAX_TRUSTED_ORIGINS,)),
    ],
    align=True,
)


def pack(settings: FilterSettings, calendar: range) -> Array:
    """One PARAMETERS record, in an array."""
    record = np.zeros(1, PARAMETERS)
    for name in _NUMBERS:
        record[name] = getattr(settings, name)
    limit = settings.lower_limit
    record["lower_limit"] = _LOWER_LIMITS[settings.kind] if limit is None else limit
    record["learns_domain"] = settings.kind == "auto" and limit is None
    tolerance = settings.reversal_tolerance_ms
    record["reversal_tolerance_ms"] = -1 if tolerance is None else tolerance
    record["calendar_start"], record["calendar_end"] = calendar.start, calendar.stop
    trusted = [origin_id(name) for name in settings.trusted_origins]
    record["trusted_count"] = len(trusted)
    record["trusted_origins"][0, : len(trusted)] = trusted
    return record
