"""Each format, compression and encoding gives the cells that were written."""

import contextlib
import io
import json
import subprocess
import sys
import zipfile

import openpyxl
import polars as pl
import pyarrow as pa
import pytest

import pipeline
from pipeline.errors import InputError
from pipeline.files import ReadOptions
from pipeline.files.formats import arrow, text
from pipeline.files.formats.detect import open_table
from pipeline.files.formats.sources import find_sources
from pipeline.layout.table import LINE

TICKS = pl.DataFrame(
    {
        "time": [f"2024-03-05T09:00:{second:02}Z" for second in range(50)],
        "symbol": ["IBM", "GE"] * 25,
        "price": [f"{100 + row / 4}" for row in range(50)],
    }
)
CSV = TICKS.write_csv().encode()


@pytest.fixture
def cells(tmp_path):
    def cells(content):
        (tmp_path / "ticks").write_bytes(content)
        with contextlib.ExitStack() as cleanup:
            (source,) = find_sources(tmp_path / "ticks", cleanup)
            batches = open_table(source, ReadOptions(), []).batches()
            return pl.concat(batches).drop(LINE)

    return cells


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def ipc(ticks=TICKS, compression=None, writer=pa.ipc.new_file):
    data, table = io.BytesIO(), ticks.to_arrow()
    with writer(data, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as out:
        out.write_table(table, max_chunksize=20)
    return data.getvalue()


STORED = {
    "zstd": zstd(CSV),
    "zstd in frames": zstd(CSV[:333]) + zstd(CSV[333:]),
    "zstd after a skippable frame": b"\x50\x2a\x4d\x18\4\0\0\0skip" + zstd(CSV),
    "zstd in a zip": zipped({"t.csv.zst": zstd(CSV)}),
    "a zip in zstd": zstd(zipped({"t.csv": CSV})),
    "JSON lines in zstd": zstd(TICKS.write_ndjson().encode()),
    "Feather": ipc(),
    "Feather with LZ4": ipc(compression="lz4"),
    "Feather with zstd": ipc(compression="zstd"),
    "Feather in zstd": zstd(ipc()),
    "Feather by Polars": TICKS.write_ipc(None).getvalue(),
    "an Arrow stream": ipc(writer=pa.ipc.new_stream),
}


@pytest.mark.parametrize("way", STORED)
def test_the_content_tells_the_format(cells, monkeypatch, way):
    monkeypatch.setattr(arrow, "BATCH_ROWS", 7)
    assert cells(STORED[way]).equals(TICKS)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["GE", "IBM"])])
def test_feather_may_code_its_names(cells, kind):
    found = cells(TICKS.cast({"symbol": kind}).write_ipc(None).getvalue())
    assert found.rows() == TICKS.rows()


def test_feather_without_rows_keeps_its_columns(cells):
    assert cells(ipc(TICKS.clear())).equals(TICKS.clear())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zstd(CSV)[:-9], "cut short"),
        (zstd(CSV)[:4] + bytes(range(255, 0, -1)), "damaged"),
        (ipc()[:-30], "as Arrow"),
        (ipc().replace(b"IBM", b"\xff\xff\xff"), "as Arrow"),
        (ipc(writer=pa.ipc.new_stream)[:-30], "cut short"),
        (b"FEA1\0\0\0\0", "version 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused(cells, content, cause):
    with pytest.raises(InputError, match=f"ticks: .*{cause}"):
        cells(content)


def test_the_endings_in_a_folder_are_no_part_of_an_instrument(tmp_path):
    nameless = TICKS.drop("symbol")
    (tmp_path / "IBM.csv.zst").write_bytes(zstd(nameless.write_csv().encode()))
    nameless.with_columns(price=pl.lit("7")).write_ipc(tmp_path / "GE.feather")
    counts = pipeline.read(tmp_path)["instrument"].value_counts()
    assert dict(counts.rows()) == {"IBM": 50, "GE": 50}


def test_real_bars_in_feather(shared):
    times = pipeline.read(shared / "data/odd/bars.feather")["time"]
    assert len(times) == 50 and times[0].isoformat() == "2019-04-02T00:00:00+00:00"
    assert times.diff().dt.total_minutes().drop_nulls().unique().to_list() == [5]


def test_rows_as_json_arrays_have_no_header(cells):
    rows = [[1554195600000 + row, str(row), None, "sell", 0.0021, 2273.0] for row in range(9)]
    found = cells(json.dumps(rows).encode())
    assert found.columns == [f"column_{number}" for number in range(1, 7)] and found.height == 9
    assert found.row(0) == ("1554195600000", "0", None, "sell", "0.0021", "2273.0")


@pytest.mark.parametrize("name", ["Nestlé", "5 €"])
@pytest.mark.parametrize("row", [0, 49], ids=["first", "in a later block"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("write", ["write_csv", "write_ndjson", "write_json"])
def test_one_letter_tells_the_encoding(cells, monkeypatch, write, encoding, row, name):
    monkeypatch.setattr(text, "FIRST_BLOCK", 600)
    ticks = TICKS.with_columns(TICKS["symbol"].clone().scatter(row, name))
    assert cells(getattr(ticks, write)().encode(encoding)).equals(ticks)


def test_a_late_byte_that_the_encoding_lacks_is_kept_as_an_escape(cells, monkeypatch):
    monkeypatch.setattr(text, "FIRST_BLOCK", 600)
    monkeypatch.setattr(text, "BLOCK", 100)
    content = CSV.decode().encode("utf-8-sig") + b"2024-03-05T09:01:00Z,A\xff,1\n"
    assert cells(content)["symbol"][-1] == "A\\xff"


@pytest.mark.slow
def test_a_plain_file_does_not_load_the_detector(tmp_path):
    (tmp_path / "t.csv").write_bytes(CSV)
    script = "import sys, pipeline; pipeline.read(sys.argv[1]); assert 'chardet' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.csv"], check=True)


def test_a_workbook_keeps_small_digits_and_the_text_of_errors(cells):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in (["time", "price"], [1709629200, 0.00000001234567], [1709629201, "#REF!"]):
        book.active.append(row)
    book.save(data)
    assert cells(data.getvalue())["price"].to_list() == ["1.234567e-08", "#REF!"]


@pytest.mark.parametrize("last", [b"2024-03-05,X,\xa31\n", "2024-03-05,Nestlé".encode()[:-1]])
def test_a_bad_byte_costs_only_its_row(cells, last):
    found = cells(b"time,symbol,price\n" + "2024-03-05,Nestlé,£1\n".encode() * 50 + last)
    assert found.head(50).unique().rows() == [("2024-03-05", "Nestlé", "£1")]
