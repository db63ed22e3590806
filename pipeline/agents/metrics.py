"""Every metric's name. No label holds an instrument, so their number stays small."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()

VERDICTS = Counter("olsen_verdicts", "Verdicts committed", ["mode", "reason"])
UNJUDGED = Counter("olsen_unjudged_ticks", "Ticks that get no verdict: build_up or seen", ["why"])
DEAD = Counter("olsen_dead_letters", "Records sent to the dead-letter topic", ["cause"])
ALERTS = Counter("olsen_alerts", "Alerts raised", ["kind"])
LAG = Gauge("olsen_lag_records", "Offsets fetched or waiting but not done", ["topic", "partition"])
PARTITIONS = Gauge("olsen_partitions", "Partitions assigned to this worker", ["stage"])
COMMIT = Histogram("olsen_commit_seconds", "Time to write and commit a transaction", ["stage"])
RECOVERY = Histogram("olsen_recovery_seconds", "Time to take over a partition", ["stage"])
RESTARTS = Counter("olsen_restarts", "Partitions opened afresh after a failure", ["stage"])
CHANGELOG = Counter("olsen_changelog_bytes", "State written, before compression", ["stage"])


def forget_lag(topics: list[str]) -> None:
    """Stop reporting on partitions that another worker may have by now."""
    for topic in topics:
        LAG.remove_by_labels({"topic": topic})
