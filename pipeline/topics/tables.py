"""A result topic as tables, with its amendments applied."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from pipeline.cleaning.revisions import revised, revision_table
from pipeline.errors import InputError
from pipeline.files import write_table
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_partitions
from pipeline.kafka.selection import Selection
from pipeline.kafka.verdicts import read_amendments
from pipeline.layout.table import conform, merge_schemas
from pipeline.session.notices import revisions_in
from pipeline.settings.input import InputSettings
from pipeline.wire.codecs.encoding import BadRecord
from pipeline.wire.codecs.formats import read_result
from pipeline.wire.messages import Amendment
from pipeline.wire.results.table import is_frame, result_table

_ROWS = 200_000
_KEY = ["instrument", "seq"]
_AMENDED_TOPICS = ("realtime", "historical", "accepted")


class ResultReader:
    """Reads one topic from given offsets to its present end."""

    def __init__(self, cluster: Cluster, topic: str, selection: Selection) -> None:
        self._cluster, self._topic, self._selection = cluster, topic, selection
        self.strays = 0
        """Records that hold no message of the pipeline."""

    def amendments(self) -> list[Amendment] | None:
        """The amendments, or None for a topic that has no verdicts to amend."""
        prefix, _, suffix = self._topic.rpartition(".")
        return read_amendments(self._cluster, prefix) if suffix in _AMENDED_TOPICS else None

    def tables(self, starts: Mapping[int, int]) -> Iterator[tuple[pl.DataFrame, dict[int, int]]]:
        """Each table with the offsets that follow it. There is at least one, perhaps empty."""
        partitions = range(self._cluster.topic(self._topic).partitions)
        ends = self._cluster.offsets(self._topic, partitions, "latest", committed=True)
        offsets = {partition: starts.get(partition, 0) for partition in partitions}
        messages, rows = [], 0
        for records in read_partitions(self._cluster, self._topic, dict(offsets), ends):
            for record in records:
                offsets[record.partition() or 0] = (record.offset() or 0) + 1
                try:
                    fields = read_result(record.value())
                    messages.append(fields)
                    rows += len(fields["seq"]) if is_frame(fields) else 1
                except BadRecord:
                    self.strays += 1
            if rows >= _ROWS:
                yield self._selection.rows_of(result_table(messages)), dict(offsets)
                messages, rows = [], 0
        offsets = {partition: max(offsets[partition], ends[partition]) for partition in partitions}
        yield self._selection.rows_of(result_table(messages)), offsets


class Amendments:
    """A pipeline's amendments, ready to be applied to its verdicts."""

    def __init__(self, amendments: Sequence[Amendment], layout: InputSettings) -> None:
        self._layout = layout
        self._revisions = revision_table(revisions_in(amendments))
        last = {(each.instrument, each.seq): each for each in amendments}
        self._last_decisions = _decisions(last.values())
        self._all_decisions = _decisions(amendments)

    def applied_to(self, verdicts: pl.DataFrame) -> pl.DataFrame:
        """The verdicts as amended, with a column that says which are.

        The tape's notices are hindsight, so they leave real-time verdicts as they are.

        >>> rows = pl.DataFrame(dict(instrument="X", seq=[0, 1], accepted=True, reason="ok"))
        >>> amendments = Amendments([Amendment("X", 1, False, "", None)], InputSettings())
        >>> amendments.applied_to(rows).rows()
        [('X', 0, True, 'ok', False), ('X', 1, False, 'overruled', True)]
        """
        if not {*_KEY, "accepted", "reason"} <= set(verdicts.columns):
            return verdicts
        keys, decisions = verdicts.select(_KEY), self._all_decisions
        is_revised = pl.repeat(False, verdicts.height, eager=True)
        if "decided_at" in verdicts.columns and verdicts["decided_at"].count():
            verdicts = revised(verdicts, self._revisions, self._layout)
            found = keys.join(self._revisions, _KEY, "left", maintain_order="left")
            is_revised, decisions = found["reason"].is_not_null(), self._last_decisions
        decided = keys.join(decisions, _KEY, "left", maintain_order="left")["accepted"]
        reason = pl.when(decided).then(pl.lit("ok")).when(~decided).then(pl.lit("overruled"))
        return verdicts.with_columns(
            accepted=decided.fill_null(verdicts["accepted"]),
            reason=reason.otherwise("reason"),
            amended=decided.is_not_null() | is_revised,
        )


def _decisions(amendments: Iterable[Amendment]) -> pl.DataFrame:
    """The operators' last decision on each verdict."""
    own = [(each.instrument, each.seq, each.accepted) for each in amendments if not each.reason]
    schema = {"instrument": pl.String, "seq": pl.Int64, "accepted": pl.Boolean}
    return pl.DataFrame(own, schema, orient="row").unique(_KEY, keep="last")


@contextlib.contextmanager
def topic_as_file(
    cluster: Cluster, topic: str, selection: Selection, layout: InputSettings
) -> Iterator[Path]:
    """A topic's verdicts in one Parquet file, which lasts as long as the block."""
    reader = ResultReader(cluster, topic, selection)
    found = reader.amendments()
    amendments = Amendments(found, layout) if found else None
    with tempfile.TemporaryDirectory(prefix="olsen-") as folder:
        parts: list[Path] = []
        schemas = []
        for table in (table for table, _ in reader.tables({}) if len(table)):
            table = amendments.applied_to(table) if amendments else table
            parts.append(Path(folder, f"{len(parts)}.part"))
            schemas.append(table.schema)
            table.write_parquet(parts[-1])
        schema, path = merge_schemas(schemas), Path(folder, f"{topic}.parquet")
        if not {"seq", "credibility"} <= schema.keys():
            raise InputError(f"{topic} holds no verdicts; name a topic such as ticks.historical")
        write_table((conform(pl.read_parquet(part), schema) for part in parts), path)
        yield path
