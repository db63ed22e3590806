import csv
import datetime
import os

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.files import read_ticks, write_table
from pipeline.ticks.times import as_datetimes

TICKS = pl.DataFrame(
    {
        "time": as_datetimes([1711373405123456789, 1711373406000000000]),
        "instrument": ['a,"b"\nc', "é"],
        "price": [0.1 + 0.2, 1e-9],
    }
)


@pytest.mark.parametrize("name", ["t.csv", "t.TSV", "t.csv.gz", "t.jsonl", "t.parquet"])
def test_what_is_written_reads_back_exactly(tmp_path, name):
    write_table([TICKS.clear(), TICKS[0], TICKS[1]], tmp_path / name)
    assert pl.concat(read_ticks(tmp_path / name)).equals(TICKS)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    cells = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-1.5", "a=b"]
    write_table([pl.DataFrame({"=name": cells}).cast(pl.Categorical)], tmp_path / "t.csv")
    found = [cell for (cell,) in csv.reader((tmp_path / "t.csv").read_text().splitlines())]
    assert found == ["'=name", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'\t=1", "-1.5", "a=b"]


def test_columns_of_any_type_can_become_text(tmp_path):
    odd = {"list": [[1, 2]], "bytes": [b"\xff"], "span": [datetime.timedelta(seconds=1)]}
    write_table([pl.DataFrame(odd)], tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == 'list,bytes,span\n"[1,2]",ff,PT1S\n'


def test_a_failed_run_leaves_the_old_file_and_no_draft(tmp_path):
    def batches():
        yield TICKS
        raise InputError("halfway")

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(InputError, match="halfway"):
        write_table(batches(), tmp_path / "t.csv")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t.csv", "old")]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_not_overwritten_under_another_name(tmp_path, link):
    (tmp_path / "in.csv").write_text("precious")
    link(tmp_path / "in.csv", tmp_path / "out.csv")
    with pytest.raises(InputError, match="would overwrite"):
        write_table([TICKS], tmp_path / "out.csv", [tmp_path / "in.csv"])
    assert (tmp_path / "in.csv").read_text() == "precious"


@pytest.mark.parametrize(("name", "cause"), [("t.xlsx", "that format"), ("no/t.csv", "No such")])
def test_a_target_that_cannot_be_written_is_named(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"{name}: cannot write.*{cause}"):
        write_table([TICKS], tmp_path / name)
