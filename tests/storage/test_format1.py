import pytest

from pipeline.olsen.state.layout import FILTER, PENDING, QUOTE
from pipeline.storage import format1
from pipeline.storage.layout import matching_fields
from pipeline.storage.migrations import FILTER_RENAMES

RETIRED = tuple(
    f"filter.{path}"
    for path in (
        *("hypothesis.since_time", "hypothesis.digit"),
        *("windows.left_from", "windows.left_by", "windows.left_at", "windows.watch_until"),
    )
)
"""The beginnings of the paths of those fields of format 1 that the filter has no more use for."""


def field_paths(layout):
    """The dotted path of every field that holds numbers."""
    for name in layout.names:
        if layout[name].base.names:
            yield from (f"{name}.{path}" for path in field_paths(layout[name].base))
        else:
            yield name


@pytest.mark.parametrize(
    ("name", "today"), [("filter", FILTER), ("quote", QUOTE), ("pending", PENDING)]
)
def test_no_field_of_a_filter_is_lost_by_accident(name, today):
    """If this fails, list the field in FILTER_RENAMES, or in RETIRED if it is meant to go."""
    old = format1.layout(name)
    kept = matching_fields(old, today, FILTER_RENAMES)
    lost = [f"{name}.{path}" for path in field_paths(old) if path not in kept]
    assert [path for path in lost if not path.startswith(RETIRED)] == []
