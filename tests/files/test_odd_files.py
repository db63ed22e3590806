"""Ordinary files that are easy to misread. Each kind is written here from known ticks."""

import datetime as dt
import decimal
import gzip
import json
import uuid

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pipeline
from pipeline.cli import main

START = dt.datetime(2024, 3, 5, 9, 4, 58, tzinfo=dt.UTC)
TIMES = [START + dt.timedelta(milliseconds=5 + 730 * row) for row in range(120)]
BIDS = [(10100 + row % 7) / 100 for row in range(120)]
MIDNIGHT = START.replace(hour=0, minute=0, second=0)
SERIAL_ZERO = dt.datetime(1899, 12, 30, tzinfo=dt.UTC)


@pytest.fixture
def read(tmp_path):
    def read(header, row, name="ticks.csv", times=TIMES, **options):
        lines = [row(time, bid) for time, bid in zip(times, BIDS, strict=False)]
        (tmp_path / name).write_text("\n".join(filter(None, [header, *lines])))
        return pipeline.read(tmp_path / name, **options)

    return read


def ms(time):
    return time.microsecond // 1000


def since(time, start=MIDNIGHT, **unit):
    return (time - start) / dt.timedelta(**unit)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (
            "Year,Month,Day,Hour,Minute,Second,Millisecond",
            lambda t: f"{t:%Y,%-m,%-d,%-H,%-M,%-S},{ms(t)}",
        ),
        ("date,hh,mm,ss", lambda t: f"{t:%Y%m%d,%-H,%-M,%-S.%f}"),
        ("TradingDay,UpdateTime,UpdateMillisec", lambda t: f"{t:%Y%m%d,%H:%M:%S},{ms(t)}"),
        ("ts_sec,ts_nsec", lambda t: f"{int(t.timestamp())},{t.microsecond * 1000}"),
        ("date,time", lambda t: f"{t:%Y-%m-%d},{since(t, seconds=1):.3f}"),
        ("date,ms_of_day", lambda t: f"{t:%Y%m%d},{since(t, milliseconds=1):.0f}"),
        ("date,time", lambda t: f"{t:%Y.%m.%d},0D{t:%H:%M:%S.%f}000"),
        ("Date,Time", lambda t: f"{t:%Y-%m-%d} 00:00:00,{t:%H:%M:%S.%f}"),
        ("time,time_msc", lambda t: f"{int(t.timestamp())},{t.timestamp() * 1000:.0f}"),
        ("time,EventTimeNs", lambda t: f"{t:%Y-%m-%d %H:%M},{t.timestamp() * 1000:.0f}000000"),
        ("recv_time,QuoteDateTime", lambda t: f"1700000000,{t.isoformat()}"),
        ("time", lambda t: f"{t:%Y.%m.%dD%H:%M:%S.%f}"),
        ("time", lambda t: f"{since(t, SERIAL_ZERO, days=1):.10f}"),
        ("Date,Time", lambda t: f"45356,{since(t, days=1):.12f}"),
        ("Date,Time", lambda t: f'45356,"{since(t, days=1):.12f}"'.replace("0.", "0,")),
        ("Yr,Mo,Dy,Hr,Mn,Sec", lambda t: f"{t:%Y,%-m,%-d,%-H,%-M,%-S.%f}"),
        ("date,hhmm,sec", lambda t: f"{t:%Y%m%d,%-H%M,%-S.%f}"),
        ("Date,Time,Seconds,Millis", lambda t: f"{t:%F,%H:%M,%-S},{ms(t)}"),
        ("time,seconds", lambda t: f"{t:%F %H:%M,%S.%f}"),
        ("date,nanos_since_midnight", lambda t: f"{t:%F},{since(t, microseconds=1):.0f}000"),
        ("date,time_of_day", lambda t: f"{t:%F,%T.%f}"),
        ("time", lambda t: f"{t - dt.timedelta(hours=5):%F %T.%f} EST"),
        ("date,time", lambda t: f"{t + dt.timedelta(hours=1):%d.%m.%Y,%T.%f} CET"),
        ("time", lambda t: f"{t + dt.timedelta(hours=1):%FT%T.%f}+01:00[Europe/Zurich]"),
        ("seconds,nanos", lambda t: f"{int(t.timestamp())},{t.microsecond * 1000}"),
        ("tv_sec,tv_usec", lambda t: f"{int(t.timestamp())},{t.microsecond}"),
        ("timestamp,subsecond", lambda t: f"{int(t.timestamp())},{ms(t)}"),
        ("date,time,fraction", lambda t: f"{t:%F,%T},{ms(t) / 1000}"),
        ("date,time,time_precise", lambda t: f"{t:%F,%T,%T.%f}"),
        ("time,exact_time", lambda t: f"{t:%F %H:%M,%F %T.%f}"),
        ("printed,expires", lambda t: f"{t:%F %T.%f},2024-06-21 16:00"),
        ("Time (ET)", lambda t: f"{t - dt.timedelta(hours=5):%F %T.%f}"),
        ("time", lambda t: f"{t:%d%b%Y:%T.%f}".upper()),
        ("time", lambda t: f'"{t:%a, %d %b %Y %T.%f} GMT"'),
        ("time", lambda t: f"{t:%d-%b-%Y %I.%M.%S.%f %p}"),
        ("RateDateTime", lambda t: t.isoformat()),
        (
            "Date,Time,AM/PM,tz",
            lambda t: f"{t + dt.timedelta(hours=9):%F,%I:%M:%S.%f,%p},Asia/Tokyo",
        ),
    ],
)
def test_a_time_is_read_whole_however_it_is_laid_out(read, header, cells):
    assert read(f"{header},price", lambda t, bid: f"{cells(t)},{bid}")["time"].to_list() == TIMES


@pytest.mark.parametrize("clock", ["%H%M%S%f000", "%H:%M:%S.%f"])
def test_a_time_of_day_takes_its_date_from_the_files_name(read, clock):
    header, row = "Time|Symbol|Trade Price", lambda t, bid: f"{t:{clock}}|X|{bid}"
    assert read(header, row, "EQY_US_ALL_TRADE_20240305")["time"].to_list() == TIMES
    with pytest.raises(pipeline.InputError, match="with its date"):
        read(header, row)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("EventType", ("QUOTE BID NB", "QUOTE ASK", "TRADE NB")),
        ("type", ("BEST_BID", "BEST_ASK", "TRADE")),
        ("MDEntryType", "012"),
    ],
)
def test_a_column_says_whether_the_price_is_a_bid_an_ask_or_a_trade(read, name, words):
    ticks = read(f"time,{name},price", lambda t, p: f"{t},{words[TIMES.index(t) % 3]},{p}")
    for first, field in enumerate(("bid", "ask", "price")):
        assert ticks[field].drop_nulls().to_list() == BIDS[first::3]


def test_without_a_header_a_trade_may_stand_before_its_quote(read):
    ticks = read("", lambda t, bid: f"{t:%F,%T},{bid + ms(t) % 3 // 2},{bid},{bid + 1},100")
    assert ticks["bid"].to_list() == BIDS and ticks["size"][0] == 100


def test_a_contract_is_named_by_its_root_and_terms(read):
    ticks = read("time,root,expiry,price", lambda t, p: f"{t},ES,{202403 + ms(t) // 500},{p}")
    assert set(ticks["instrument"]) == {"ES 202403", "ES 202404"}


def test_the_user_may_name_any_number_of_time_columns(read):
    config = {"input": {"time": "a+b+c+d+e"}}
    ticks = read(
        "a,b,c,d,e,price", lambda t, p: f"{t:%d.%m.%Y,%H,%M,%S},{ms(t)},{p}", config=config
    )
    assert ticks["time"].to_list() == TIMES


def test_a_latency_or_a_time_of_receipt_is_no_part_of_the_time(read):
    ticks = read("time,local_timestamp,latency_ms,price", lambda t, p: f"{t:%F %T},{t},7,{p}")
    assert ticks["time"].to_list() == [time.replace(microsecond=0) for time in TIMES]


def test_seconds_since_midnight_are_not_taken_for_serial_dates(read):
    with pytest.raises(pipeline.InputError, match="DATE\\+TIME"):
        read("time,price", lambda t, p: f"{since(t, seconds=1) + ms(t) * 1.37e-7:.9f},{p}")


@pytest.mark.parametrize(
    "header",
    [
        "QuoteDateTime,CcyPair,BestBidPx,BestAskPx,BidSize,x",
        "UPDATE_TS,SECURITY_ID,NBB,NBO,BID_QTY,x",
        "exch_time,TradingSymbol,bid_price_1,offer_price_1,bid_price_2,offer_price_2",
        "time,symbol,bids[0].price,asks[0].price,asks[1].price,bids[1].price",
        "time,symbol,L1-BidPrice,L1-AskPrice,L10-BidPrice,L2-AskPrice",
    ],
)
def test_compound_names_and_the_top_of_a_book(read, header):
    ticks = read(header, lambda t, bid: f"{t},X,{bid},{bid + 1},5,500")
    assert ticks.select("time", "instrument", "bid").rows() == [
        (t, "X", b) for t, b in zip(TIMES, BIDS, strict=True)
    ]
    assert (ticks["ask"] - ticks["bid"]).round(6).unique().to_list() == [1] and "price" not in ticks


def test_a_book_as_lists_gives_its_top(read):
    def row(time, bid):
        return json.dumps(
            {"time": str(time), "bids": [[str(bid), "2"], ["1", "2"]], "asks": [[200, 1]]}
        )

    assert read("", row).select("bid", "ask").rows() == [(bid, 200) for bid in BIDS]


@pytest.mark.parametrize(
    ("header", "first", "second", "names"),
    [
        ("sym_root,sym_suffix", "BRK,A", "BRK,", ["BRK.A", "BRK"]),
        ("base,quote", "EUR,USD", "EUR,JPY", ["EUR/USD", "EUR/JPY"]),
        (
            "symbol,expiry,strike,right",
            "SPY,2024-06,500,C",
            "SPY,2024-06,500,P",
            ["SPY 2024-06 500 C", "SPY 2024-06 500 P"],
        ),
        ("symbol,expiration", "ESU4,2024-09", "ESZ4,2024-12", ["ESU4", "ESZ4"]),
        ("symbol,level", "ES,1", "ES,2", ["ES", "ES level 2"]),
    ],
)
def test_several_columns_name_one_instrument(read, header, first, second, names):
    ticks = read(
        f"time,bid,ask,{header}", lambda t, p: f"{t},{p},200,{first}\n{t},{p},200,{second}"
    )
    assert ticks["instrument"].to_list() == names * 120
    assert pipeline.clean(ticks)["instrument"].to_list() == names * 120


def test_a_zero_means_none_beside_another_price_or_an_empty_size(read):
    ticks = read("time,bid,ask,last", lambda t, p: f"{t},{p},101.07,0\n{t},0,0,{p}")
    results = pipeline.clean(ticks)
    assert results["accepted"].all()
    assert results.select("bid", "price", "raw_price").rows()[:2] == [
        (101, None, 0),
        (None, 101, 101),
    ]
    assert pipeline.clean(ticks, config={"kind": "points"})["price"][0] == 0
    assert read("time,bid,ask,bid_size", lambda t, p: f"{t},0,{p},0")["bid"].count() == 0


@pytest.mark.parametrize(
    ("name", "cells", "prices", "options"),
    [
        ("price", ["110'015", "110'317", "111'00"], [110 + 1.5 / 32, 110 + 31.75 / 32, 111], {}),
        ("price", ["99-16+", "99-162", "100"], [99 + 16.5 / 32, 99 + 16.25 / 32, 100], {}),
        ("price", ["450'2", "450'6"], [450.25, 450.75], {}),
        ("price", ["1'45", "1'03"], [1 + 45 / 64, 1 + 3 / 64], {}),
        ("price", ["12 3/8", "13", "1/2"], [12.375, 13, 0.5], {}),
        ("price", ["11'015", "11'480"], [11015, 11480], {}),
        ("price", ["11'015", "11'020"], [11015, 11020], {"decimal_mark": "."}),
        ("price_e8", ["10125000000", "9223372036854775807"], [101.25, None], {}),
        ("price", ["1012501"], [101.2501], {"price_unit": 1e-4}),
    ],
)
def test_fractions_and_fixed_point(read, name, cells, prices, options):
    written = iter(cells)
    ticks = read(
        f"time,{name}", lambda t, _: f"{t},{next(written)}", times=TIMES[: len(cells)], **options
    )
    assert ticks["price"].to_list() == prices


def test_sizes_keep_their_type_of_number(read, monkeypatch):
    assert read("time,price,SIZE", lambda t, p: f"{t},{p},100")["SIZE"].dtype == pl.Int64
    monkeypatch.setattr("pipeline.files.survey.SAMPLE_ROWS", 20)
    late = read("time,price,qty", lambda t, p: f"{t},{p},{0.5 if t == TIMES[-1] else 3}")
    assert late["qty"].to_list() == [3] * 119 + [0.5]


@pytest.mark.parametrize(
    ("friday", "last_hour", "hours_behind"),
    [
        ("20140711", 16, 4),
        ("20140711", 15, 5),
        ("20140110", 16, 5),
        ("20230714", 16, 4),
        ("20230317", 15, 5),
    ],
)
def test_histdatas_clock_is_told_by_the_end_of_its_week(read, friday, last_hour, hours_behind):
    minutes = [dt.datetime.strptime(f"{friday}{last_hour}{m}", "%Y%m%d%H%M") for m in range(10, 60)]
    expected = [time.replace(tzinfo=dt.UTC) + dt.timedelta(hours=hours_behind) for time in minutes]
    for row in (
        lambda t, p: f"{t:%Y%m%d %H%M%S}000,{p},{p},0",
        lambda t, p: f"{t:%Y.%m.%d,%H:%M},{p},{p},{p},{p},0",
    ):
        assert read("", row, times=minutes)["time"].to_list() == expected


def test_every_parquet_type_passes_through(tmp_path):
    def column(value, kind):
        return pa.array([value] * 3, kind)

    wide = decimal.Decimal("101.25")
    table = {
        "date": column(START.date(), pa.date32()),
        "time": column(TIMES[0] - MIDNIGHT, pa.duration("us")),
        "symbol": column(b"IBM", pa.binary(3)),
        "exchange": column(b"N", pa.binary()).dictionary_encode(),
        "price": column(wide, pa.decimal256(76, 38)),
        "half": column(1.5, pa.float32()).cast(pa.float16()),
        "small": column(wide, pa.decimal32(7, 2)),
        "key": column(uuid.UUID(int=1).bytes, pa.uuid()),
        "text": column("{}", pa.json_()),
        "map": column([("a", 1)], pa.map_(pa.string(), pa.int8())),
        "nested": column({"a": [wide]}, pa.struct({"a": pa.list_(pa.decimal256(50, 2))})),
        "clock": column(dt.time(9), pa.time32("s")),
        "big": column(2**64 - 1, pa.uint64()),
        "nothing": column(None, pa.null()),
    }
    pq.write_table(pa.table(table), tmp_path / "t.parquet")
    ticks = pipeline.read(tmp_path / "t.parquet")
    assert ticks.row(0)[:4] == (TIMES[0], "IBM", 101.25, "N") and ticks.width == 13
    for name in ("out.csv", "out.jsonl", "out.parquet"):
        assert main(["clean", str(tmp_path / "t.parquet"), "-o", str(tmp_path / name)]) == 0


def test_a_workbook_with_a_title_notes_and_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on", "Tuesday"])
    for name in ("IBM", "GE"):
        sheet = book.create_sheet(name)
        for row in (["Prices"], [], ["Date", "Time", "Last"]):
            sheet.append(row)
        for time, bid in zip(TIMES, BIDS, strict=True):
            sheet.append([time.date(), time.time(), bid])
    book.save(tmp_path / "book.xlsx")
    ticks = pipeline.read(tmp_path / "book.xlsx")
    assert ticks.rows() == [
        (t, n, p) for n in ("IBM", "GE") for t, p in zip(TIMES, BIDS, strict=True)
    ]


ROWS = [{"time": round(t.timestamp() * 1000), "price": p} for t, p in zip(TIMES, BIDS, strict=True)]
COLUMNS = {name: [row[name] for row in ROWS] for name in ("time", "price")}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "document",
    [
        ROWS,
        [list(row.values()) for row in ROWS],
        {"status": "OK", "data": {"results": ROWS}},
        COLUMNS,
        {name: dict(enumerate(cells)) for name, cells in COLUMNS.items()},
        {"columns": ["time", "price"], "data": [list(row.values()) for row in ROWS]},
    ],
)
def test_one_json_value(tmp_path, document, indent):
    (tmp_path / "t.json.gz").write_bytes(
        gzip.compress(json.dumps(document, indent=indent).encode())
    )
    ticks = pipeline.read(tmp_path / "t.json.gz")
    assert (ticks["time"].to_list(), ticks["price"].to_list()) == (TIMES, BIDS)


@pytest.mark.parametrize("blank", [b"\n", b"\r\n", b" " * 99 + b"\n", b",\n"])
def test_gigabytes_of_blank_lines_are_refused_after_a_few_megabytes(tmp_path, blank):
    member = gzip.compress(blank * (2**24 // len(blank)), 1)
    rows = "".join(f"{time},{bid}\n" for time, bid in zip(TIMES, BIDS, strict=True))
    (tmp_path / "t.gz").write_bytes(gzip.compress(f"time,price\n{rows}".encode()) + member * 128)
    with pytest.raises(pipeline.InputError, match="are blank"):
        pipeline.read(tmp_path / "t.gz")


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("hour-minute-second.txt", ("2010-06-07 08:00:01", "unnamed", 10.88)),
        ("ctp-snapshots.csv", ("2020-06-17 21:00:00.500000", "ag2012", 4249)),
        ("dukascopy-no-header.csv", ("2015-01-01 22:00:01.973000", "unnamed", 1.21038)),
        ("metatrader5-python.csv", ("2024-07-09 14:00:01.338000", "unnamed", 1.07999)),
        ("taq-share-classes.csv", ("2024-07-09 18:00:01.338000", "BRK.B", 400)),
        ("tardis-book.csv", ("2024-07-09 14:00:01.338000", "BTC", 400)),
        ("databento-fixed-point.csv", ("2024-07-09 14:00:01.338000", "ESU4", 400)),
        ("prices-in-32nds.csv", ("2024-03-05 14:40:02.807000", "unnamed", 110.046875)),
        ("date-and-duration.parquet", ("2024-07-09 14:00:01.338000", "unnamed", 400)),
        ("binary-symbol.parquet", ("2024-07-09 14:00:01.338000", "IBM", 400)),
        ("decimal256.parquet", ("2024-07-09 14:00:01.338000", "unnamed", 400)),
    ],
)
def test_the_real_odd_files(shared, name, row):
    results = pipeline.clean(shared / "data/odd" / name)
    time, *others = results.row(1)[:3]
    assert (str(time).removesuffix("+00:00"), *others) == row
    assert results["accepted"].mean() > 0.9


@pytest.mark.parametrize(
    ("name", "prices", "count", "first", "last"),
    [
        ("cut-epoch-beside-a-date.csv", "close", 1500, "2019-04-14 00:00", "2019-06-15 11:00"),
        ("price-is-the-close.csv", "close", 80, None, "2019-04-23 00:00"),
        ("close-slash-last.csv", "close", 30, None, "2019-05-10 00:00"),
        ("date-and-one-series.csv", "price", 40, "2019-01-08 00:00", None),
        ("display-date-and-time.csv", "bid", 40, "2019-04-02 09:00", None),
        ("hour-with-am-pm.csv", "close", 48, "2019-04-14 04:00", "2019-04-16 03:00"),
        ("bars.feather", "close", 50, "2019-04-02 00:00", "2019-04-02 04:05"),
        ("trades-as-json-rows.json", "price", 60, "2019-04-02 09:00", None),
    ],
)
def test_the_real_odd_downloads(shared, name, prices, count, first, last):
    ticks = pipeline.read(shared / "data/odd" / name)
    assert ticks.height == count and ticks[prices].count() >= count - 1
    assert ticks.select("instrument", "time").n_unique() == count
    ends = ticks["time"].sort()[[0, -1]].dt.to_string("%F %R").to_list()
    assert ends == [first or ends[0], last or ends[1]]


def test_a_nameless_time_is_not_guessed_among_two(read):
    with pytest.raises(pipeline.InputError, match="cannot find the time"):
        read("sent,seen,price", lambda t, bid: f"{t:%F %T},{t:%F %T.%f},{bid}")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("price,expo", lambda row: f"{round(BIDS[row] * 10 ** (2 + row % 2))},{-2 - row % 2}"),
        ("price,price_scale", lambda row: f"{round(BIDS[row] * 100)},2"),
        ("price,price_scale", lambda row: f"{BIDS[row]},2"),
        ("price_x10000", lambda row: f"{round(BIDS[row] * 10000)}"),
    ],
)
def test_the_power_of_ten_may_stand_in_the_table(read, header, cells):
    ticks = read(f"time,{header}", lambda t, _: f"{t},{cells(TIMES.index(t))}")
    assert ticks["price"].to_list() == BIDS


def test_a_loosely_named_column_is_the_instrument_only_if_the_ticks_show_it(read):
    def names(factor):
        def row(time, bid):
            odd = TIMES.index(time) % 2
            return f"{time},{'AB'[odd]},{bid * factor**odd}"

        return set(read("time,code,price", row)["instrument"])

    assert names(1.3) == {"A", "B"}
    assert names(1.0001) == {"unnamed"}
    codes = iter("A" * 60 + "B" * 60)
    in_turn = read("time,code,price", lambda t, b: f"{t},{next(codes)},{b}", times=TIMES[:60] * 2)
    assert in_turn["instrument"].to_list() == ["A"] * 60 + ["B"] * 60


def test_the_side_of_a_trade_makes_no_quote(read):
    def row(time, bid):
        return f"{time},{bid},{['bid', 'ask'][TIMES.index(time) % 2]},7"

    assert read("time,price,type,units_traded", row)["price"].to_list() == BIDS
    told = read("time,price,type,n", row, config={"input": {"bid": ""}})
    assert told["price"].to_list() == BIDS


@pytest.mark.parametrize("orient", ["index", "columns", "split"])
@pytest.mark.parametrize("is_indexed", [False, True])
def test_json_as_pandas_writes_it(tmp_path, orient, is_indexed):
    frame = pl.DataFrame({"time": TIMES, "bid": BIDS, "ask": BIDS}).to_pandas()
    frame = frame.set_index("time") if is_indexed else frame
    frame.to_json(tmp_path / "t.json", orient=orient, date_format="iso")
    ticks = pipeline.read(tmp_path / "t.json")
    assert ticks.select("time", "bid").rows() == list(zip(TIMES, BIDS, strict=True))


def test_no_list_of_ticks_in_a_json_value_is_lost(tmp_path):
    rows = [{"time": str(time), "price": bid} for time, bid in zip(TIMES, BIDS, strict=True)]
    document = {"fields": [{"name": "time"}], "trades": {"GE": rows, "IBM": rows[:100]}}
    (tmp_path / "t.json").write_text(json.dumps(document))
    counts = pipeline.read(tmp_path / "t.json")["instrument"].value_counts()
    assert dict(counts.rows()) == {"GE": 120, "IBM": 100}


def test_prices_inside_a_nested_column(tmp_path):
    quotes = [{"bid": bid, "ask": bid + 1} for bid in BIDS]
    pl.DataFrame({"time": TIMES, "quote": quotes}).write_parquet(tmp_path / "t.parquet")
    assert pipeline.read(tmp_path / "t.parquet")["bid"].to_list() == BIDS


def test_a_given_column_of_seconds_is_no_fraction(read):
    config = {"input": {"time": "d+c+s"}}
    ticks = read("d,c,s,price", lambda t, bid: f"{t:%F,%H:%M,%-S.%f},{bid}", config=config)
    assert ticks["time"].to_list() == TIMES


def test_dotnet_ticks_are_not_taken_for_1990(read):
    def row(time, bid):
        return f"{(time - dt.datetime(1, 1, 1, tzinfo=dt.UTC)) // dt.timedelta.resolution}0,{bid}"

    with pytest.raises(pipeline.InputError, match="dotnet"):
        read("time,price", row)
    assert read("time,price", row, time_format="dotnet")["time"].to_list() == TIMES


def test_ninjatrader(read):
    ticks = read(None, lambda t, bid: f"{t:%Y%m%d %H%M%S %f}0;{bid};3")
    assert ticks.select("time", "price").rows() == list(zip(TIMES, BIDS, strict=True))


def test_the_only_columns_that_speak_of_prices(read):
    def row(time, bid):
        return f"{time},5,{bid},{bid + 1}"

    assert read("time,DlrBidQty,DlrBidLvl,DlrOfferLvl", row)["bid"].to_list() == BIDS
    assert read("time,n,cleanPrice,PriceChange", row)["price"].to_list() == BIDS
    with pytest.raises(pipeline.InputError, match="cannot find the prices"):
        read("time,n,cleanPrice,dirtyPrice", row)


@pytest.mark.parametrize(
    ("header", "cells", "names"),
    [
        ("TickerSymbol", ["GE", "F"], {"GE", "F"}),
        ("from_currency,to_currency", ["EUR,USD", "EUR,CHF"], {"EUR/USD", "EUR/CHF"}),
        ("ticker,class", ["BRK,A", "BRK,B"], {"BRK.A", "BRK.B"}),
        ("symbol,series", ["ITC,EQ", "TCS,EQ"], {"ITC", "TCS"}),
        ("symbol,class", ["GE,block", "GE,retail"], {"GE"}),
    ],
)
def test_more_ways_to_name_instruments(read, header, cells, names):
    ticks = read(f"time,{header},price", lambda t, b: f"{t},{cells[TIMES.index(t) % 2]},{b}")
    assert set(ticks["instrument"]) == names


@pytest.mark.parametrize("level", [lambda price: [price, 3], lambda price: {"price": price}])
def test_a_book_whose_levels_all_run_upwards(read, level):
    def row(time, bid):
        bids, asks = [level(bid - 1), level(bid)], [level(bid + 1), level(bid + 2)]
        return json.dumps({"time": str(time), "bids": bids, "asks": asks})

    assert read(None, row).select("bid", "ask").rows() == [(bid, bid + 1) for bid in BIDS]


@pytest.mark.parametrize("fraction", ["", ".123456789"])
def test_midnight_may_be_written_as_the_date_alone(read, fraction):
    def row(time, bid):
        return f"{time:%d.%m.%Y %T}{fraction},{bid}".replace(f" 00:00:00{fraction}", "")

    times = read("time,price", row, times=[MIDNIGHT, *TIMES])["time"]
    assert times[0] == MIDNIGHT and not times.has_nulls()


def test_the_command_names_the_format_and_the_columns_that_rules_read(tmp_path, capsys):
    book = openpyxl.Workbook()
    book.active.append(["time", "price", "Qty", "COND"])
    for time, bid in zip(TIMES, BIDS, strict=True):
        book.active.append([time.replace(tzinfo=None), bid, 5, "F"])
    book.save(tmp_path / "t.xlsx")
    assert main(["clean", str(tmp_path / "t.xlsx")]) == 0
    assert "Excel; time, price, size='Qty', conditions='COND'" in capsys.readouterr().err
