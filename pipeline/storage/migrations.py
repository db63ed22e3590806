"""Every change to what is stored that reading by name does not cover.

Adding or removing a field, or changing the length of a subarray, needs nothing here.
"""

from collections.abc import Callable
from typing import Any

from pipeline.storage import format1
from pipeline.storage.layout import Renames

MIGRATIONS: dict[str, dict[int, Callable[[Any], Any]]] = {
    "olsen-checkpoint": {1: format1.checkpoint},
    "olsen-state": {1: format1.state_file},
    "olsen-operator": {1: format1.operator},
    "olsen-volatility": {1: format1.volatility},
    "olsen-covariance": {1: format1.covariance},
    "olsen-basket": {1: format1.basket},
    "olsen-bar-history": {1: format1.bar_history},
    "olsen-open-bar": {1: format1.open_bar},
    "olsen-lineup": {1: format1.event_time_merge},
    "olsen-instrument": {1: format1.instrument},
    "olsen-partition": {1: format1.partition},
    "olsen-directory": {1: format1.directory},
    "olsen-batch": {1: format1.batch},
    "olsen-job": {1: format1.job},
}
"""By kind and version, what turns that version's content into the next one's.

Add a step when a stored value changes its meaning or its unit. That raises the kind's version.
"""

FILTER_RENAMES: Renames = (
    ("say", "weight"),
    ("news", "updates"),
    ("news_before", "updates_before"),
    ("rivals", "false_levels"),
    ("lower_limit", "domain.lower_limit"),
)
"""The fields of a filter's state that have been renamed or regrouped.

("say", "weight") renames a field in whichever record it lies, and ("windows.left_by",
"windows.jump.size") moves one into a nested record. A name may also be that of a whole record.
"""

RETIRED_SETTINGS = (
    *("excursion_ticks", "exact_excursion_ticks", "correction_patience"),
    *("decimal_gap_minutes", "decimal_days", "decimal_least_jump", "decimal_fit"),
    *("decimal_entry_trust", "decimal_exit_trust", "decimal_exit_weight", "decimal_full_trust"),
    *("scale_old_trust_tenfold", "scale_advantage_tenfold"),
)
"""Settings of earlier releases. A control that one of them left in a topic may name these."""


def version_of(kind: str) -> int:
    """The format in which a kind is written. Format 2 is the first that names its fields."""
    return max(MIGRATIONS.get(kind, ()), default=1) + 1
