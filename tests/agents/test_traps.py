"""The parts that the guarantee rests on, each provoked alone, on a real broker."""

from importlib.metadata import version
from types import SimpleNamespace

import faust
import pytest
from confluent_kafka import TopicPartition

from pipeline.agents.driver import Databases
from pipeline.agents.inputs import Fetch, Inputs, OutOfStep
from pipeline.agents.stage import Job, Outbox, Wiring
from pipeline.agents.store import Store
from pipeline.agents.transactions import Transactions
from pipeline.errors import InputError
from pipeline.kafka.sending import Sender
from pipeline.wire.records import Record
from pipeline.wire.table import Position, to_pieces


def never():
    pass


def test_the_driver_was_written_against_these_releases():
    assert version("faust-streaming") == "0.15.3"
    assert version("aiokafka").startswith("0.14.")


@pytest.fixture
def raw(rig):
    """Inputs on a topic of ten records, with the seeks that they ask for."""
    topic = rig.cluster.ensure(f"{rig.prefix}.raw", 1)
    with Sender(rig.cluster) as sender:
        sender.send(topic.name, [(b"X", b"{}", None)] * 10)
    seeks = []
    wiring = Wiring([topic], [], raw=[topic.name])
    inputs = Inputs(rig.cluster, Job(rig.settings), wiring, 0, lambda _, at: seeks.append(at))

    def start(offset, topic_id=topic.id):
        inputs.open(Position(1, {topic.name: offset}, {topic.name: topic_id}, 0), rig.prefix)

    def take(first, end, log_end=10):
        records = [Record(offset, 0, None, None) for offset in range(first, end)]
        batch = inputs.take([Fetch(topic.name, 0, first, end, records, 0, log_end, 7.0)], 0)
        return [record.offset for record in batch.records.get(topic.name, ())], batch

    return SimpleNamespace(name=topic.name, start=start, take=take, seeks=seeks)


def test_a_repeated_fetch_is_trimmed_and_one_after_a_dropped_fetch_is_sought_back(raw):
    raw.start(2)
    assert raw.take(0, 4)[0] == [2, 3]
    assert raw.take(0, 4)[0] == []
    offsets, batch = raw.take(6, 10)
    assert (offsets, batch.complete_until, batch.lost, raw.seeks) == ([], 0, [], [2, 4])
    offsets, batch = raw.take(4, 10)
    assert (offsets, batch.complete_until) == ([4, 5, 6, 7, 8, 9], 7.0)


def test_records_that_expired_unread_are_reported_and_do_not_stop_the_partition(raw, rig):
    raw.start(2)
    for done in rig.cluster.admin.delete_records([TopicPartition(raw.name, 0, 6)]).values():
        done.result()
    assert "has expired at offset 2" in raw.take(6, 10)[1].lost[0]
    assert raw.take(6, 10)[0] == [6, 7, 8, 9]


def test_a_topic_that_was_created_again_is_read_from_its_start(raw):
    raw.start(5, topic_id="of its deleted namesake")
    offsets, batch = raw.take(0, 10)
    assert (len(offsets), len(batch.lost)) == (10, 1)


def test_a_log_that_shrinks_under_a_running_partition_reopens_it(raw):
    raw.start(10)
    raw.take(10, 20, log_end=20)
    with pytest.raises(OutOfStep):
        raw.take(0, 10)


def test_a_table_that_is_behind_its_group_is_refused(raw, rig):
    raw.start(5)
    ahead = [TopicPartition(raw.name, 0, 8)]
    rig.cluster.onlooker(rig.prefix).commit(offsets=ahead, asynchronous=False)
    with pytest.raises(InputError, match="has read further"):
        raw.start(5)


@pytest.fixture
def table(rig, tmp_path):
    """A store and its changelog, with a way to commit entries to that."""
    changelog = rig.cluster.ensure(f"{rig.prefix}.state", 1).name
    app = faust.App(rig.prefix, store="rocksdb://", datadir=tmp_path)
    store = Store(Databases(app.Table("state")), changelog, 0)

    def owner():
        transactions = Transactions(rig.cluster, rig.prefix, 0, never)
        transactions.fence([changelog])
        return transactions

    def commit(transactions, **entries):
        pieces = list(to_pieces({f"state/{key}": value for key, value in entries.items()}))
        return pieces, transactions.commit(Outbox(0), changelog, pieces)

    def recover():
        store.close()
        return store.recover(rig.cluster, never).state()

    yield SimpleNamespace(store=store, owner=owner, commit=commit, recover=recover, name=changelog)
    store.close()


def test_recovery_reads_to_the_last_commit_and_no_further(table, rig):
    old, large = table.owner(), bytes(range(256)) * 10_000
    table.store.recover(rig.cluster, never)
    table.store.write(*table.commit(old, a=large, b=large))
    table.commit(old, b=b"shorter, and not yet in the store")
    old._producer.begin_transaction()
    old._producer.produce(table.name, b"\0\0\0\1open", b"0/state/a", 0)
    old._producer.flush()
    table.owner()
    assert table.recover() == {"a": large, "b": b"shorter, and not yet in the store"}
    with pytest.raises(Exception, match=r"(?i)fenced"):
        old._producer.commit_transaction(10)


@pytest.mark.parametrize("doubt", ["ahead", "foreign", "unstamped", "flipped", "lost file"])
def test_a_store_in_any_doubt_is_rebuilt(table, tmp_path, doubt, caplog):
    truth = {"a": bytes(range(256)) * 400}
    table.commit(table.owner(), **truth)
    assert table.recover() == truth
    wrong = list(to_pieces({"state/wrong": b"!"}))
    if doubt == "foreign":
        table.store._topic_id = "another"
    if doubt in ("ahead", "foreign"):
        table.store.write(wrong, 1000 if doubt == "ahead" else 1)
    elif doubt == "unstamped":
        table.store._databases.open(0).delete(b"stamp")
    else:
        table.store.close()
        file = max(tmp_path.rglob("*.sst"), key=lambda path: path.stat().st_size)
        content = file.read_bytes()
        file.write_bytes(content[:100] + b"rot" + content[103:])
        if doubt == "lost file":
            file.unlink()
    assert table.recover() == truth
    assert "rebuilding the store" in caplog.text
