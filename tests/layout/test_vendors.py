"""Each vendor's layout, written as its documentation gives it, reads rightly with no settings."""

import datetime as dt
import json
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pytest

import pipeline
from pipeline.layout.vendors import VENDORS
from tests.agents.desk import Desk
from tests.layout.paths import as_messages, assert_same_verdicts, clean, through_kafka

START = dt.datetime(2024, 7, 9, 13, 31, tzinfo=dt.UTC)  # 09:31 in New York
TIMES = [START + dt.timedelta(minutes=row) for row in range(40)]
BIDS = [(19000 + row % 4) / 100 for row in range(40)]
NEW_YORK, EST = ZoneInfo("America/New_York"), dt.timezone(dt.timedelta(hours=-5))
DATABENTO = "ts_recv,ts_event,rtype,publisher_id,instrument_id"
TAQ_TRADES = (
    "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Correction Indicator"
)
TAQ_QUOTES = "Time|Exchange|Symbol|Bid_Price|Bid_Size|Offer_Price|Offer_Size|Quote_Condition"


def ns(time):
    return int(time.timestamp()) * 10**9


def ms(time):
    return int(time.timestamp()) * 1000


def fixed(price, unit=1e9):
    return round(price * unit)


def taq(time):
    return f"{time.astimezone(NEW_YORK):%H%M%S}000000000"


def wrds(time):
    return f"{time.astimezone(NEW_YORK):%Y%m%d,%-H:%M:%S}.000000000"


def bar(price, mark):
    return mark.join(map(str, (price, price + 0.5, price - 0.5, price)))


# By layout: the file's name, its header, a row, and the field that has the price.
LAYOUTS = {
    "taq-trades": (
        "EQY_US_ALL_TRADE_20240709",
        TAQ_TRADES,
        lambda t, p: f"{taq(t)}|N|IBM|@ F |100|{p}|00",
        "price",
    ),
    "taq-quotes": (
        "SPLITS_US_ALL_BBO_I_20240709",
        TAQ_QUOTES,
        lambda t, p: f"{taq(t)}|N|IBM|{p}|1|191|2|R",
        "bid",
    ),
    "taq-nbbo": (
        "EQY_US_ALL_NBBO_20240709",
        f"{TAQ_QUOTES}|Best_Bid_Exchange|Best_Bid_Price|Best_Bid_Size|Best_Offer_Price",
        lambda t, p: f"{taq(t)}|Z|IBM|180|1|200|2|R|N|{p}|3|191",
        "bid",
    ),
    "wrds-taq": (
        "t.csv",
        "DATE,TIME_M,EX,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE,TR_CORR",
        lambda t, p: f"{wrds(t)},N,IBM,,@,100,{p},00",
        "price",
    ),
    "wrds-taq-nbbo": (
        "t.csv",
        "DATE,TIME_M,EX,SYM_ROOT,BID,ASK,BEST_BID,BEST_BIDSIZ,BEST_ASK,BEST_ASKSIZ",
        lambda t, p: f"{wrds(t)},Z,IBM,180,200,{p},1,191,1",
        "bid",
    ),
    "databento-events": (
        "t.csv",
        f"{DATABENTO},action,side,price,size,symbol",
        lambda t, p: f"{ns(t) + 900},{ns(t)},0,1,7,T,A,{fixed(p)},2,ESU4",
        "price",
    ),
    "databento-bbo": (
        "t.csv",
        f"{DATABENTO},side,price,size,bid_px_00,ask_px_00",
        lambda t, p: f"{ns(t)},{ns(START)},196,1,7,A,{fixed(150)},2,{fixed(p)},{fixed(191)}",
        "bid",
    ),
    "databento": (
        "t.csv",
        "ts_event,rtype,publisher_id,instrument_id,open,high,low,close,volume",
        lambda t, p: f"{ns(t)},33,1,7,{fixed(p)},{fixed(191)},{fixed(189)},{fixed(p)},5",
        "close",
    ),
    "tardis": (
        "t.csv",
        "exchange,symbol,timestamp,local_timestamp,id,side,price,amount",
        lambda t, p: f"bitmex,XBT,{ms(t)}000,{ms(t)}900,{ms(t)},buy,{p},1",
        "price",
    ),
    "dukascopy": (
        "t.csv",
        "Gmt time,Ask,Bid,AskVolume,BidVolume",
        lambda t, p: f"{t:%d.%m.%Y %T}.000,191,{p},1,1",
        "bid",
    ),
    "metatrader5": (
        "t.csv",
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>",
        lambda t, p: f"{t:%Y.%m.%d\t%T}.000\t{p}\t{191 if t == START else ''}\t",
        "bid",
    ),
    "metatrader5-python": (
        "t.csv",
        "time,bid,ask,last,time_msc",
        lambda t, p: f"{ms(START) // 1000},{p},191,0.0,{ms(t)}",
        "bid",
    ),
    "histdata-quotes": (
        "t.csv",
        "",
        lambda t, p: f"{t.astimezone(EST):%Y%m%d %H%M%S}000,{p},191,0",
        "bid",
    ),
    "histdata-prices": (
        "t.csv",
        "",
        lambda t, p: f"{t.astimezone(EST):%Y%m%d %H%M%S};{p};0",
        "price",
    ),
    "histdata-bars": (
        "t.csv",
        "",
        lambda t, p: f"{t.astimezone(EST):%Y%m%d %H%M%S};{bar(p, ';')};0",
        "close",
    ),
    "histdata-metatrader": (
        "t.csv",
        "",
        lambda t, p: f"{t.astimezone(EST):%Y.%m.%d,%R},{bar(p, ',')},0",
        "close",
    ),
    "histdata-excel": (
        "DAT_XLSX_EURUSD_M1_2024.csv",
        "",
        lambda t, p: f"{t.astimezone(EST):%F %R},{bar(p, ',')},0",
        "close",
    ),
    "metatrader4": ("t.csv", "", lambda t, p: f"{t:%Y.%m.%d,%R},{bar(p, ',')},12", "close"),
    "ninjatrader-trades": ("t.txt", "", lambda t, p: f"{t:%Y%m%d %H%M%S};{p};3", "price"),
    "ninjatrader-replay": (
        "t.txt",
        "",
        lambda t, p: f"{t:%Y%m%d %H%M%S} 0000000;{p};190;191;3",
        "price",
    ),
    "ninjatrader-bars": ("t.txt", "", lambda t, p: f"{t:%Y%m%d %H%M%S};{bar(p, ';')};9", "close"),
    "dukascopy-quotes": ("t.csv", "", lambda t, p: f"{t:%Y.%m.%d %T}.000,{p},191,150,150", "bid"),
    "truefx": ("t.csv", "", lambda t, p: f"USD/JPY,{t:%Y%m%d %T}.000,{p},191", "bid"),
    "binance-trades": ("t.csv", "", lambda t, p: f"{ms(t)},{p},2,380,{ms(t)},True,True", "price"),
    "binance-aggregate-trades": (
        "t.csv",
        "",
        lambda t, p: f"{ms(t)},{p},2,5,6,{ms(t)},False,True",
        "price",
    ),
    "binance-bars": (
        "t.csv",
        "",
        lambda t, p: f"{ms(t)},{bar(p, ',')},5,{ms(t) + 59_999},950,13,2,380,0",
        "close",
    ),
    "kraken-trades": ("t.csv", "", lambda t, p: f"{ms(t) // 1000},{p},0.5", "price"),
    "ccxt-trades": ("t.csv", "", lambda t, p: f"{ms(t)},{ms(t)},,sell,{p},2,380", "price"),
    "lobster": (
        "IBM_2024-07-09_34200000_57600000_message_1.csv",
        "",
        lambda t, p: f"{34260 + (t - START).seconds}.000000000,4,77,100,{fixed(p, 1e4)},-1",
        "price",
    ),
}
SHARED_SHAPES = {
    *("histdata-prices", "histdata-bars", "histdata-metatrader"),
    *("ninjatrader-trades", "ninjatrader-bars", "metatrader4"),
}
TESTED_BELOW = {"nasdaq", "tardis-book-changes", "databento-statistics"}


def write(folder, name, header, row, *_):
    lines = [row(time, bid) for time, bid in zip(TIMES, BIDS, strict=True)]
    (folder / name).write_text("\n".join(filter(None, [header, *lines])) + "\n")
    return folder / name


def test_every_entry_has_a_test_and_a_row_in_the_docs():
    assert {vendor.name for vendor in VENDORS} == LAYOUTS.keys() | TESTED_BELOW
    page = (Path(__file__).parents[2] / "docs/layouts.md").read_text()
    assert [vendor.name for vendor in VENDORS if f"`{vendor.name}`" not in page] == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_vendors_file_is_recognised_and_read(olsen, tmp_path, layout):
    path, out = write(tmp_path, *LAYOUTS[layout]), tmp_path / "out.parquet"
    olsen("clean", path, "-o", out, "--mode", "realtime")
    assert f" {layout}" in olsen.errors.splitlines()[0]
    results = pl.read_parquet(out)
    assert results.select("time", LAYOUTS[layout][3]).rows() == list(zip(TIMES, BIDS, strict=True))
    assert results["accepted"].all() and not results["unreadable"].count()

    olsen("clean", path, "-o", tmp_path / "told.parquet", "--mode", "realtime", "--layout", layout)
    assert pl.read_parquet(tmp_path / "told.parquet").equals(results)
    assert_same_verdicts(clean(out, config={"input": {"layout": layout}}), results)
    assert_same_verdicts(clean(pipeline.read(path)), results)
    for desk in (Desk(), Desk(input={"layout": layout})):
        desk.feed(pipeline.read(path))
        assert_same_verdicts(desk.verdicts("realtime"), results)


@pytest.mark.parametrize("layout", sorted(LAYOUTS.keys() - {"histdata-excel", "lobster"}))
def test_a_vendors_rows_read_alike_as_a_frame_and_as_messages(tmp_path, layout):
    path, header = write(tmp_path, *LAYOUTS[layout]), LAYOUTS[layout][1]
    frame = pd.read_csv(path, sep="[,;|\t]", header=0 if header else None, engine="python")
    if layout.startswith("taq"):
        frame["Date"] = 20240709
    expected = clean(path)
    assert_same_verdicts(pl.from_pandas(clean(frame)), expected)
    messages = json.loads(frame.to_json(orient="records" if header else "values"))
    key = b"unnamed" if expected["instrument"][0] == "unnamed" else None
    given = {"layout": layout} if layout in SHARED_SHAPES else {}
    assert_same_verdicts(through_kafka(messages, key, input=given), expected)
    if given:
        desk = Desk()
        desk.write(messages[0])
        assert desk.causes() == ["no_ticks"] and layout in str(desk.sent["dead"])


@pytest.mark.parametrize("layout", [name for name, entry in LAYOUTS.items() if entry[1]])
def test_a_header_alone_gives_no_ticks(tmp_path, layout):
    name, header, *_ = LAYOUTS[layout]
    (tmp_path / name).write_text(header + "\n")
    assert clean(tmp_path / name).is_empty()


def test_taq_without_its_date_is_refused_and_not_dated_1973(tmp_path):
    frame = pd.read_csv(write(tmp_path, *LAYOUTS["taq-trades"]), sep="|")
    for columns in (frame.columns, ["Time", "Trade Price"]):
        with pytest.raises(pipeline.InputError, match="needs a column `date`"):
            pipeline.clean(frame[columns])
    bare = frame[["Time", "Trade Price"]].assign(date="2024-07-09")
    assert pipeline.read(bare)["time"][0] == START.replace(hour=9)
    messages = json.loads(frame.to_json(orient="records"))
    assert set(through_kafka(messages)["reason"]) == {"missing"}


@pytest.fixture
def flagged(tmp_path):
    """TAQ's trades. Row 10 was cancelled, and row 20 is an average price."""

    def row(time, price):
        codes = {TIMES[10]: ("@", "08"), TIMES[20]: ("  B ", "00")}.get(time, ("@ F ", "00"))
        return f"{taq(time)}|N|IBM|{codes[0]}|100|{price}|{codes[1]}"

    path = write(tmp_path, "EQY_US_ALL_TRADE_20240709", TAQ_TRADES, row)
    path.write_text(path.read_text() + "END|20240709|40||||\n")
    return path


@pytest.mark.parametrize(
    ("rules", "reasons"),
    [
        ({}, ["cancelled", "condition"]),
        ({"keep_conditions": ["@", "F", "B"]}, ["cancelled", "ok"]),
        ({"exclude_flags": []}, ["ok", "condition"]),
        ({"vendor_codes": False}, ["ok", "ok"]),
    ],
)
def test_taqs_codes_apply_unless_the_user_says_otherwise(flagged, rules, reasons):
    results = clean(flagged, config={"rules": rules})
    assert results.height == 40 and results["reason"][[10, 20]].to_list() == reasons
    assert results["reason"].to_list().count("ok") == 38 + reasons.count("ok")


def test_taqs_codes_stay_with_its_ticks_and_spare_other_files(olsen, flagged, tmp_path):
    desk = Desk()
    desk.feed(pipeline.read(flagged))
    assert desk.verdicts("realtime")["reason"][[10, 20]].to_list() == ["cancelled", "condition"]
    olsen("clean", flagged, "-o", tmp_path / "out.parquet")
    assert "cancelled" in olsen("explain", tmp_path / "out.parquet", "--seq", 10)
    other = write(tmp_path, "b.csv", "time,symbol,price,conditions", lambda t, p: f"{t},B,{p},B")
    assert clean([flagged, other]).filter(instrument="B")["accepted"].all()


def test_only_a_databento_trade_has_a_price_and_json_has_its_levels(tmp_path):
    def message(time, bid):
        level = {"bid_px": str(fixed(bid)), "ask_px": str(fixed(191)), "bid_sz": 1, "ask_sz": 1}
        empty = {"bid_px": str(2**63 - 1), "ask_px": str(2**63 - 1), "bid_sz": 0, "ask_sz": 0}
        return {
            "ts_recv": str(ns(time) + 900),
            "hd": {"ts_event": str(ns(time)), "rtype": 10, "publisher_id": 1, "instrument_id": 7},
            "action": "T" if time.minute % 10 == 0 else "A",
            "price": str(fixed(bid if time.minute % 10 == 0 else 5)),
            "levels": [level, empty],
        }

    path = write(tmp_path, "t.json", "", lambda t, p: json.dumps(message(t, p)))
    results = clean(path)
    assert results.select("time", "bid").rows() == list(zip(TIMES, BIDS, strict=True))
    assert results["price"].count() == 4 and results["input_price"][0] == str(fixed(5))
    assert set(results["ask"]) == {191} and results["accepted"].all()
    messages = list(map(message, TIMES, BIDS))
    assert_same_verdicts(through_kafka(messages, key=None), results)
    assert_same_verdicts(clean(pl.DataFrame(messages)), results)


def test_databentos_own_frames_have_their_prices_scaled_already(tmp_path):
    for layout, field in (("databento-events", "price"), ("databento-bbo", "bid")):
        frame = pd.read_csv(write(tmp_path, *LAYOUTS[layout]))
        for name in frame.filter(regex="price|_px_"):
            frame[name] /= 1e9
        frame.index = pd.to_datetime(frame.pop("ts_recv"), utc=True)
        results = clean(frame)
        assert (list(results["time"]), list(results[field])) == (TIMES, BIDS)


def test_lobsters_pair_of_files_gives_quotes_and_trades(tmp_path):
    stem = "IBM_2024-07-09_34200000_57600000"

    def event(time, bid):
        kind = 4 if time.minute % 10 == 0 else 1
        return f"{34260 + (time - START).seconds},{kind},77,100,{fixed(bid, 1e4)},1"

    def levels(time, bid):
        ask = "9999999999,0" if time == TIMES[5] else "1910000,7"
        return f"{ask},{fixed(bid, 1e4)},3,9999999999,0,-9999999999,0"

    messages = write(tmp_path, f"{stem}_message_2.csv", "", event)
    book = write(tmp_path, f"{stem}_orderbook_2.csv", "", levels)
    ticks = pipeline.read(tmp_path)
    assert ticks.select("time", "bid").rows() == list(zip(TIMES, BIDS, strict=True))
    assert set(ticks["instrument"]) == {"IBM"} and "unreadable" not in ticks
    assert (ticks["price"].count(), ticks["ask"].count(), ticks["ask"].max()) == (4, 39, 191)
    with pytest.raises(pipeline.InputError, match=r"has no times; give .*message_2"):
        pipeline.read(book)
    book.write_text(book.read_text().partition("\n")[2])
    with pytest.raises(pipeline.InputError, match="numbers of rows"):
        pipeline.read([f"{tmp_path}/./{messages.name}", book])


def test_nasdaq_puts_the_month_first(tmp_path):
    (tmp_path / "t.csv").write_text("Date,Close/Last,Open,High,Low\n05/10/2019,$2,$2,$3,$1\n")
    assert pipeline.read(tmp_path / "t.csv").row(0)[0].month == 5
    assert through_kafka([{"Date": "05/10/2019", "Close/Last": "$2"}])["time"][0].month == 5


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        (
            "timestamp,local_timestamp,is_snapshot,side",
            "1,false,bid",
            "tardis-book-changes.*quotes",
        ),
        ("ts_event,rtype,stat_type", "24,3", "databento-statistics"),
    ],
)
def test_a_layout_that_holds_no_ticks_is_refused(tmp_path, header, cells, message):
    path = write(tmp_path, "t.csv", f"{header},price", lambda t, p: f"{ns(t)},{cells},{p}")
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.read(path)
    desk = Desk()
    desk.write(pl.read_csv(path).row(0, named=True))
    assert desk.causes() == ["no_ticks"]


def test_any_books_changes_are_refused(tmp_path):
    def row(time, price):
        return f"{time},{['bid', 'ask'][time.minute % 2]},{price},{time.minute % 3}"

    path = write(tmp_path, "t.csv", "time,side,price,qty", row)
    with pytest.raises(pipeline.InputError, match="changes at any depth"):
        pipeline.read(path)
    assert pipeline.read(path, config={"input": {"size": ""}})["bid"].count() == 20


def test_a_file_that_fits_two_layouts_is_refused_with_both_names(olsen, tmp_path):
    path = write(tmp_path, "ES 09-24.Last.txt", *LAYOUTS["histdata-bars"][1:])
    assert "histdata-bars and ninjatrader-bars; choose" in olsen("clean", path, code=2)
    hours = [
        pipeline.read(path, layout=f"{v}-bars")["time"][0].hour for v in ("histdata", "ninjatrader")
    ]
    assert hours == [13, 8]
    assert "not those of truefx" in olsen("clean", path, "--layout", "truefx", code=2)
    assert "no layout 'taq'; choose" in olsen("clean", path, "--layout", "taq", code=2)


def test_the_users_word_overrides_the_vendors(tmp_path):
    path = write(tmp_path, *LAYOUTS["wrds-taq-nbbo"])
    told = pipeline.read(path, config={"input": {"time_zone": "UTC", "bid": "BID"}})
    assert (told["time"][0].hour, told["bid"][0], told["ask"][0]) == (9, 180, 191)
    assert pipeline.read(path, layout="none").row(0)[:4] == (START.replace(hour=9), "IBM", 180, 200)


def test_a_bars_end_is_not_taken_for_a_finer_time(tmp_path):
    path = write(
        tmp_path,
        "t.csv",
        "open_time,close_time,close",
        lambda t, p: f"{ms(t)},{ms(t) + 59_999},{p}",
    )
    assert pipeline.read(path)["time"].to_list() == TIMES


@pytest.mark.parametrize(
    ("name", "summer", "winter"),
    [
        ("utc_offset", "-04:00", "-05:00"),
        ("utc_offset", "-0400", "-0500"),
        ("GMT Offset", "-4", "-5"),
        ("gmtoffset", "-14400", "-18000"),
        ("utc_offset_minutes", "-240", "-300"),
        ("tz", "EDT", "EST"),
        ("timezone", "America/New_York", "America/Chicago"),
    ],
)
def test_each_row_may_give_its_offset_or_its_zone(tmp_path, name, summer, winter):
    def row(time, price):
        hours, offset = (4, summer) if time < TIMES[20] else (5, winter)
        return f"{time - dt.timedelta(hours=hours):%F %T},{offset},{price}"

    path = write(tmp_path, "t.csv", f"time,{name},price", row)
    assert pipeline.read(path)["time"].to_list() == TIMES


def test_an_offset_is_not_applied_to_utc_nor_guessed(tmp_path):
    for name in ("time_utc", "Time[G]"):
        path = write(tmp_path, "t.csv", f"{name},GMT Offset,price", lambda t, p: f"{t:%F %T},9,{p}")
        assert pipeline.read(path)["time"].to_list() == TIMES
    path = write(tmp_path, "t.csv", "time,utc_offset,price", lambda t, p: f"{t:%F %T},-300,{p}")
    with pytest.raises(
        pipeline.InputError, match="which offset from UTC utc_offset means by '-300'"
    ):
        pipeline.read(path)


def test_whole_numbers_that_were_saved_as_floats_read_the_same(tmp_path):
    header, row = LAYOUTS["databento-events"][1:3]
    path = write(tmp_path, "t.csv", header, row)
    expected = clean(path)
    floats = pl.read_csv(path).with_columns(pl.col("price").cast(float))
    floats.write_csv(path, float_scientific=False, float_precision=1)
    assert expected["price"].to_list() == BIDS
    for found in (clean(path), clean(floats), through_kafka(as_messages(floats), key=None)):
        assert_same_verdicts(found, expected)
    path = write(
        tmp_path, "t.csv", "date,time,price", lambda t, p: f"{t:%Y%m%d}.0,{t:%H:%M:%S},{p}"
    )
    assert pipeline.read(path)["time"].to_list() == TIMES
