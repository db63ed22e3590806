"""With no settings, the same rows get the same verdicts as a file, a frame and messages."""

import contextlib
import gzip
import itertools
import json

import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pipeline
from harness.outside import OUTSIDE
from pipeline.files import ReadOptions, TickReader
from pipeline.files.formats.detect import open_table
from pipeline.files.formats.sources import find_sources
from pipeline.kafka.sending import Sender
from tests.agents.desk import Desk, wiggle
from tests.layout.paths import as_messages, assert_same_verdicts, clean, through_kafka

FILES = sorted(
    str(p.relative_to(OUTSIDE)) for p in OUTSIDE.glob("data/**/*.*") if p.suffix != ".md"
)

# One message cannot show what only other rows of these files do.
SETTINGS_FOR_KAFKA = {
    "price-is-the-close.csv": {"time_format": "%m/%d/%Y"},
    "cut-epoch-beside-a-date.csv": {"time": "Date", "time_format": "%m/%d/%Y %H:%M"},
}


def rows_as_written(path):
    with contextlib.ExitStack() as cleanup:
        (source,) = find_sources(path, cleanup)
        rows = pl.concat(open_table(source, ReadOptions(), ()).batches(), how="diagonal")
    return rows.drop(name for name in rows.columns if name.startswith("\0"))


@pytest.mark.parametrize("name", FILES or ["absent"])
def test_every_real_layout_gets_the_same_verdicts_on_all_paths(shared, tmp_path, name):
    path = shared / name
    if path.suffix == ".gz":
        with gzip.open(path) as lines:
            path = tmp_path / path.stem
            path.write_bytes(b"".join(itertools.islice(lines, 4001)))
    expected, rows = clean(path), rows_as_written(path)
    assert_same_verdicts(clean(rows), expected)

    with TickReader(path) as reader:
        separator, has_header = reader.tables[0].separator, reader.tables[0].has_header
        if reader.order == "newest-first":
            expected, rows = expected.reverse(), rows.reverse()
    key = b"unnamed" if set(expected["instrument"]) == {"unnamed"} else None
    given = SETTINGS_FOR_KAFKA.get(path.name, {})
    assert_same_verdicts(through_kafka(as_messages(rows), key, input=given), expected)

    if path.suffix == ".csv" and "display" not in name:  # whose 0071 pandas makes 71
        typed = pd.read_csv(
            path, sep=separator, skipinitialspace=True, header=0 if has_header else None
        )
        assert_same_verdicts(pl.from_pandas(clean(typed)), clean(path))


def quotes(count=30):
    return list(enumerate(wiggle(count)))


MESSAGES = {
    "usual names": lambda n, p: {"ts": 1709629200 + n, "px": p, "exchange": "AB"[n % 2]},
    "nested": lambda n, p: {"meta": {"ts": 1709629200 + n}, "quote": {"bid": p, "ask": p + 1}},
    "a book": lambda n, p: {"time": 1709629200 + n, "bids": [[1, 5], [p, 1]], "asks": [[p + 1, 2]]},
    "date apart": lambda n, p: {"date": "5.3.2024", "time": f"09:00:{n:02}", "ms": 5, "last": p},
    "an offset": lambda n, p: {"time": f"2024-03-05 09:00:{n:02}", "utc_offset": 9, "price": p},
    "a zone": lambda n, p: {"time": f"2024-03-05 09:00:{n:02} EST", "price": str(p)},
    "compact": lambda n, p: {"time": 202403051400 + n, "price": p},
    "a day": lambda n, p: {"date": 20240301 + n, "RATE7": p},
    "sides": lambda n, p: {"t": 1709629200 + n, "type": ["BID", "ASK", "TRADE"][n % 3], "price": p},
    "no side": lambda n, p: {"time": 1709629200 + n, "bid": p * (n % 5 > 0), "bid_size": n % 5},
    "fixed point": lambda n, p: {"time": 1709629200 + n, "price_e4": round(p * 10_000)},
    "32nds": lambda n, p: {"time": 1709629200 + n, "price": f"110'0{n % 3}5"},
    "a row": lambda n, p: [1709629200000 + n, str(n + 1), None, "buy", p, 2, 2 * p],
}


@pytest.mark.parametrize("kind", MESSAGES)
def test_messages_get_the_verdicts_that_a_file_of_them_gets(tmp_path, kind):
    messages = [MESSAGES[kind](*each) for each in quotes()]
    (tmp_path / "t.json").write_text(json.dumps(messages))
    expected = clean(tmp_path / "t.json")
    assert expected["accepted"].mean() > 0.75 and expected["time"].dt.year().min() == 2024
    assert_same_verdicts(through_kafka(messages), expected)


@pytest.mark.parametrize(
    ("names", "instrument"),
    [
        ({"symbol": "IBM"}, "IBM"),
        ({"instrument": "IBM"}, "IBM"),
        ({"meta": {"ticker": "IBM"}}, "IBM"),
        ({"SYM_ROOT": "BRK", "SYM_SUFFIX": "B"}, "BRK.B"),
        ({"base": "EUR", "term": "USD"}, "EUR/USD"),
        ({"root": "ES", "expiry": 202406}, "ES 202406"),
    ],
)
def test_a_message_that_names_its_instrument_needs_no_key(names, instrument):
    ticks = [{"time": 1709629200 + n, "price": p, **names} for n, p in quotes(20)]
    frame = {"time": [1709629300, 1709629301], "price": 100.0, **names}
    verdicts = through_kafka([*ticks, frame], key=None, cut=1)
    assert verdicts["instrument"].to_list() == [instrument] * 22
    assert verdicts["seq"].to_list() == list(range(22))
    assert set(through_kafka(ticks, key=None)["instrument"]) == {instrument}
    assert set(through_kafka(ticks, key=b"K")["instrument"]) == {"K"}


def test_a_field_that_is_found_by_a_usual_name_also_passes_through():
    desk = Desk()
    desk.write({"ts": 1709629200, "symbol": "A", "last": "1.5", "exchange": "N"}, key=None)
    (verdict,) = desk.messages("realtime")
    own = {"instrument": "A", "price": 1.5, "origin": "N"}
    assert verdict.items() >= (own | {"symbol": "A", "last": "1.5", "exchange": "N"}).items()


@pytest.mark.parametrize("source", [{"connector": "postgres"}, [1], "x" * 300])
def test_a_source_that_is_no_name_is_no_origin(source):
    desk = Desk()
    desk.write({"time": 1709629200, "price": 1.5, "source": source})
    (verdict,) = desk.messages("realtime")
    assert (verdict.get("origin"), verdict["source"]) == (None, source)


@pytest.mark.parametrize(
    "extra",
    [
        {"day": []},
        {"day": [99, 101, 98]},
        {"ms": 40},
        {"ap": 97.0},
        {"bp": -1.0},
        {"prev": {"bid": 5, "ask": 4}},
        {"side": "Bid", "size": 3},
        {"ts_event": 5, "publisher_id": 1, "action": "trade"},
        {"utc_offset": None},
        {"cond": "good", "corr": 0.8},
        {"legs": [{"px": 3}]},
    ],
    ids=str,
)
def test_an_ordinary_extra_field_changes_no_verdict(extra):
    ticks = [{"time": f"2024-03-05 09:00:{n:02}", "price": p} for n, p in quotes()]
    expected = through_kafka(ticks)
    found = through_kafka([tick | extra for tick in ticks])
    assert_same_verdicts(found, expected)
    assert "bid" not in found and "ask" not in found


@pytest.mark.parametrize(
    "message",
    [
        {"data": [{"time": 900000002, "date": "1998-07-09", "price": 5}], "fees": [{"rate": 0.1}]},
        {"ts": 900000002, "px": 5, "legs": [{"px": 3}]},
        {"time": [900000002], "price": [5], "book": {"bids": [[4, 1], [3, 1]], "asks": []}},
    ],
)
def test_other_lists_in_a_message_are_not_its_ticks(message):
    verdicts = through_kafka([message])
    assert (verdicts["price"].to_list(), verdicts["time"].dt.year().to_list()) == ([5], [1998])


@pytest.mark.parametrize(("form", "time"), [("serial", 45356.5), ("dotnet", 638452368 * 10**9)])
def test_an_unreadable_time_costs_only_its_tick_in_any_format(form, time):
    rows = [{"time": each, "price": 5} for each in (str(time), None, "#REF!", "2024-03-06T00:00Z")]
    reasons = ["ok", "missing", "missing", "ok"]
    assert through_kafka(rows, input={"time_format": form})["reason"].to_list() == reasons
    assert clean(pl.DataFrame(rows), time_format=form)["reason"].to_list() == reasons


def test_a_lone_date_with_two_readings_is_rejected_and_not_guessed():
    messages = [{"time": day, "price": 5} for day in ("01/02/2024 10:00", "13/02/2024 10:00")]
    assert through_kafka(messages)["reason"].to_list() == ["missing", "ok"]
    told = through_kafka(messages, input={"time_format": "%d/%m/%Y %H:%M"})
    assert told["time"].dt.day().to_list() == [1, 13]


def test_a_topics_units_hold_for_replayed_ticks_too():
    desk = Desk(input={"price_unit": 0.01, "time_format": "%d/%m/%Y %H:%M"})
    desk.write({"time": "01/02/2024 10:00", "price": 10_125})
    desk.feed(pipeline.read(pl.DataFrame({"time": ["2024-02-01T10:01Z"], "price": 101.26})))
    assert desk.verdicts("realtime")["raw_price"].to_list() == [101.25, 101.26]
    assert desk.verdicts("realtime")["time"].dt.minute().to_list() == [0, 1]


def test_messages_without_keys_on_a_real_broker(rig, olsen):
    rig.configure("[worker]\npartitions = 1")
    rig.worker().wait_until_ready()
    rows = [
        {"ts": 1709629200 + n, "symbol": "AB"[n % 2], "px": p, "ex": "N"} for n, p in quotes(60)
    ]
    with Sender(rig.cluster) as sender:
        sender.send(f"{rig.prefix}.raw", [(None, json.dumps(row).encode(), None) for row in rows])
    rig.drain()
    found = pl.DataFrame(rig.messages("realtime")).select("instrument", "origin", "credibility")
    assert found.equals(clean(pl.DataFrame(rows)).select(found.columns))
    chosen = ("--instrument", "A", "--from", "2024-03-05T09:00:50Z")
    shown = olsen("tail", f"{rig.prefix}.raw", "--broker", rig.address, *chosen)
    assert list(map(json.loads, shown.splitlines())) == rows[50::2]


NAMES = (
    "time date hour minute seconds ms ampm tz utc_offset bid ask price type symbol suffix bid_size"
)
NAMES += " column_1 column_2 ts_event rtype action levels TIME_M EX TR_SCOND <time> <bid> source id"
TEXTS = [
    *("2024-03-05", "09:30", "9:30:05 PM", "1/2/24", "31 Dec 2024 1-PM", "20240305", "Asia/Tokyo"),
    *("093000123456789", "-5", "+0530", "BID", "T", "110'015", "1/0", "[[1", "1e999", "PM", " "),
]
VALUES = st.sampled_from(TEXTS) | st.none() | st.integers() | st.floats() | st.text(max_size=3)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(NAMES.split()), VALUES | st.lists(VALUES, min_size=1)))
def test_no_mixture_of_usual_names_stops_a_worker(message):
    desk = Desk()
    desk.write(message, *[message] * 8)
    assert desk.sent["realtime"] or desk.sent["dead"]
