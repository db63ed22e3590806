"""Müller's adaptive Olsen filter for market ticks, on files, data frames and Kafka."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.api.bars import clean_bars
    from pipeline.api.frames import clean
    from pipeline.api.olsen_filter import OlsenFilter, Verdict
    from pipeline.api.risk import covariance, value_at_risk, volatility
    from pipeline.errors import InputError

__all__ = [
    "InputError",
    "OlsenFilter",
    "Verdict",
    "clean",
    "clean_bars",
    "covariance",
    "value_at_risk",
    "volatility",
]

# Loaded on first use, since Polars and Numba take a second that `olsen --help` should not.
_HOMES = {
    "clean": "pipeline.api.frames",
    "clean_bars": "pipeline.api.bars",
    "covariance": "pipeline.api.risk",
    "value_at_risk": "pipeline.api.risk",
    "volatility": "pipeline.api.risk",
    "OlsenFilter": "pipeline.api.olsen_filter",
    "Verdict": "pipeline.api.olsen_filter",
    "InputError": "pipeline.errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
