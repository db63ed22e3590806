"""The line that tells the user how a table is read."""

from collections.abc import Iterator

from pipeline.files.survey import Survey
from pipeline.layout.columns import FIELDS
from pipeline.layout.tape import tape_columns
from pipeline.settings.input import InputSettings
from pipeline.ticks.time_text import HOUR


def describe(survey: Survey, settings: InputSettings) -> str:
    """All that was found or assumed, in one line."""
    source, layout = survey.source, survey.source.layout
    remarks = [*source.table.remarks, layout.vendor.name, *layout.notation.remarks()]
    if source.order != "oldest-first":
        remarks.append("newest first" if source.order == "newest-first" else "in no order")
    parts = [", ".join(filter(None, remarks)), ", ".join(_fields(survey, settings)), _times(survey)]
    return "; ".join(filter(None, parts))


def _fields(survey: Survey, settings: InputSettings) -> Iterator[str]:
    source, layout = survey.source, survey.source.layout
    fields = {"time": "+".join(source.clock.columns.names)}
    fields |= {field: layout.columns[field] for field in FIELDS if field in layout.columns}
    if layout.qualifiers:
        added = [qualifier.column for qualifier in layout.qualifiers]
        fields["instrument"] = "+".join(filter(None, [fields.get("instrument"), *added]))
    if "price" in survey.sample:
        tape = tape_columns(survey.sample.columns, settings)
        fields |= {field: layout.columns.get(field, names[0]) for field, names in tape.items()}
    for field, name in fields.items():
        yield field if name == field else f"{field}={name!r}"
    if layout.side:
        yield f"bid, ask or trade by {layout.side!r}"
    if layout.event:
        yield f"trades by {layout.event!r}"
    if "instrument" not in fields:
        yield f"instrument {source.instrument!r}"
    if source.origin:
        yield f"origin {source.origin!r}"


def _times(survey: Survey) -> str:
    clock = survey.source.clock
    if not survey.has_local_times:
        zone = "in UTC or with their offsets"
    elif clock.zone_column:
        zone = f"in the zone that {clock.zone_column!r} gives"
    elif clock.lag:
        zone = f"in {clock.zone} less {clock.lag // HOUR} hours"
    else:
        zone = f"in {clock.zone or 'UTC (assumed; else give --time-zone)'}"
    return f"times as {clock.format} {zone}" if clock.format else f"times {zone}"
