"""Müller's adaptive Olsen filter for market ticks, on files, data frames and Kafka."""

import importlib
from typing import TYPE_CHECKING, Any

from pipeline.version import __version__ as __version__

if TYPE_CHECKING:
    from pipeline.analytics.bars import clean_bars
    from pipeline.analytics.consolidated import consolidate
    from pipeline.analytics.daily import realized_variance
    from pipeline.analytics.risk import covariance, value_at_risk, volatility
    from pipeline.analytics.trades import merge_trades
    from pipeline.api.clean import clean, read
    from pipeline.api.olsen_filter import OlsenFilter, Verdict
    from pipeline.api.reports import plot, rank_origins, write_report
    from pipeline.errors import InputError
    from pipeline.quality.score import score
    from pipeline.quality.tune import tune

__all__ = [
    "InputError",
    "OlsenFilter",
    "Verdict",
    "clean",
    "clean_bars",
    "consolidate",
    "covariance",
    "merge_trades",
    "plot",
    "rank_origins",
    "read",
    "realized_variance",
    "score",
    "tune",
    "value_at_risk",
    "volatility",
    "write_report",
]

# Loaded on first use, since Polars and Numba take a second that `olsen --help` should not.
_MODULES = {
    "clean": "pipeline.api.clean",
    "clean_bars": "pipeline.analytics.bars",
    "consolidate": "pipeline.analytics.consolidated",
    "covariance": "pipeline.analytics.risk",
    "value_at_risk": "pipeline.analytics.risk",
    "volatility": "pipeline.analytics.risk",
    "read": "pipeline.api.clean",
    "merge_trades": "pipeline.analytics.trades",
    "realized_variance": "pipeline.analytics.daily",
    "plot": "pipeline.api.reports",
    "rank_origins": "pipeline.api.reports",
    "write_report": "pipeline.api.reports",
    "score": "pipeline.quality.score",
    "tune": "pipeline.quality.tune",
    "OlsenFilter": "pipeline.api.olsen_filter",
    "Verdict": "pipeline.api.olsen_filter",
    "InputError": "pipeline.errors",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
