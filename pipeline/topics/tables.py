"""A result topic as tables, with the operators' amendments applied."""

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.files import write_table
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_partitions
from pipeline.kafka.selection import Selection
from pipeline.kafka.verdicts import read_amendments
from pipeline.layout.table import conform, merge_schemas
from pipeline.wire.codecs.encoding import BadRecord
from pipeline.wire.codecs.formats import read_result
from pipeline.wire.messages import Amendment
from pipeline.wire.results.table import is_frame, result_table

_ROWS = 200_000
_AMENDED_TOPICS = ("realtime", "historical", "accepted")


class ResultReader:
    """Reads one topic from given offsets to its present end."""

    def __init__(self, cluster: Cluster, topic: str, selection: Selection) -> None:
        self._cluster, self._topic, self._selection = cluster, topic, selection
        self.strays = 0
        """Records that hold no message of the pipeline."""

    def amendments(self) -> list[Amendment] | None:
        """The operators' amendments, or None for a topic that has no verdicts to amend."""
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


def amended(verdicts: pl.DataFrame, amendments: Sequence[Amendment]) -> pl.DataFrame:
    """Verdicts with the operators' decisions, and a column that says which they are.

    >>> rows = pl.DataFrame({"instrument": "X", "seq": [0, 1], "accepted": True, "reason": "ok"})
    >>> amended(rows, [Amendment("X", 1, False, "", None)]).rows()
    [('X', 0, True, 'ok', False), ('X', 1, False, 'overruled', True)]
    """
    if not {"instrument", "seq", "accepted", "reason"} <= set(verdicts.columns):
        return verdicts
    latest = {(each.instrument, each.seq): each.accepted for each in amendments}
    schema = {"instrument": pl.String, "seq": pl.Int64, "accepted": pl.Boolean}
    decisions = pl.DataFrame([(*key, it) for key, it in latest.items()], schema, orient="row")
    keys = verdicts.select("instrument", "seq")
    decided = keys.join(decisions, ["instrument", "seq"], "left", maintain_order="left")["accepted"]
    reason = pl.when(decided).then(pl.lit("ok")).when(~decided).then(pl.lit("overruled"))
    return verdicts.with_columns(
        accepted=decided.fill_null(verdicts["accepted"]),
        reason=reason.otherwise("reason"),
        amended=decided.is_not_null(),
    )


@contextlib.contextmanager
def topic_as_file(cluster: Cluster, topic: str, selection: Selection) -> Iterator[Path]:
    """A topic's verdicts in one Parquet file, which lasts as long as the block."""
    reader = ResultReader(cluster, topic, selection)
    amendments = reader.amendments()
    with tempfile.TemporaryDirectory(prefix="olsen-") as folder:
        parts: list[Path] = []
        schemas = []
        for table in (table for table, _ in reader.tables({}) if len(table)):
            table = amended(table, amendments) if amendments else table
            parts.append(Path(folder, f"{len(parts)}.part"))
            schemas.append(table.schema)
            table.write_parquet(parts[-1])
        schema, path = merge_schemas(schemas), Path(folder, f"{topic}.parquet")
        if not {"seq", "credibility"} <= schema.keys():
            raise InputError(f"{topic} holds no verdicts; name a topic such as ticks.historical")
        write_table((conform(pl.read_parquet(part), schema) for part in parts), path)
        yield path
