import datetime
import decimal

import msgpack
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import format_times, parse_times

MOMENT = 1_399_507_208_715_000_000
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=3,
)


@pytest.mark.parametrize(
    "value",
    [
        "2014-05-08T00:00:08.715Z",
        "2014-05-08t00:00:08.715z",
        " 2014-05-08 00:00:08,715 ",
        "2014-05-08 0:00:08.715",
        "2014-05-08T02:00:08.715+02:00",
        "2014-05-07 19:00:08.715 -0500",
        "2014-05-08T01:00:08.7150000009+01",
        1399507208.715,
        "1399507208.715",
        1399507208715,
        "1399507208715000",
        MOMENT,
        1.399507208715e18,
        "1.399507208715E+12",
        msgpack.Timestamp(1399507208, 715_000_000),
        datetime.datetime(2014, 5, 8, 0, 0, 8, 715000, datetime.UTC),
        np.datetime64(MOMENT, "ns"),
        pd.Timestamp(MOMENT, tz="Asia/Tokyo"),
    ],
)
def test_each_spelling_of_a_moment_reads_the_same(value):
    assert parse_times([value]).tolist() == [MOMENT]


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, "", "-", "soon", [], {}, b"1", float("nan"), float("inf"), 1e300, 2**63),
        *("9999-12-31T00:00:00Z", "0001-01-01T00:00:00Z", "2023-02-29T00:00:00Z", "99999999999"),
        *("2014-05-08T24:00:00Z", "2014-05-08T00:00:00+25:00", "2014-05-08T00:00:0", "1e", "1.2.3"),
        *("2014-05-08T00:00:00Zulu", "2014-05-08T00", "\ud800", msgpack.Timestamp(2**62)),
    ],
)
def test_what_is_no_time_is_marked_and_spares_its_neighbours(value):
    assert parse_times([MOMENT, value, MOMENT]).tolist() == [MOMENT, NO_TIME, MOMENT]


@given(st.lists(st.integers(-(9 * 10**18), 9 * 10**18)))
def test_times_survive_being_written_and_agree_with_numpy(times):
    texts = format_times(times)
    assert [np.datetime64(text[:-1], "ns").astype(int) for text in texts] == times
    assert parse_times(texts).tolist() == times
    assert parse_times(pl.Series(texts, dtype=pl.String)).tolist() == times
    assert parse_times(times, unit="ns").tolist() == times


def test_a_zone_applies_only_to_times_that_name_none():
    values = ["2014-05-08 02:00:08.715", "2014-05-08T00:00:08.715Z", MOMENT]
    for zone in ("Europe/Zurich", "UTC+2", "+02:00"):
        assert parse_times(values, zone=zone).tolist() == [MOMENT] * 3
    assert parse_times(["2024-03-31 02:30"], zone="Europe/Zurich").tolist() == [NO_TIME]
    with pytest.raises(InputError, match="no time zone 'Mars'"):
        parse_times(values, zone="Mars")


@given(st.lists(ANYTHING))
def test_a_value_reads_the_same_alone_as_in_any_batch(values):
    for parse in (parse_times, parse_prices):
        np.testing.assert_array_equal(parse(values), [parse([value])[0] for value in values])


@given(st.lists(st.floats()))
def test_prices_survive_being_written(prices):
    np.testing.assert_array_equal(parse_prices([repr(price) for price in prices]), prices)


def test_narrow_and_decimal_prices_become_the_number_their_writer_saw():
    assert parse_prices(pl.Series([1.39101], dtype=pl.Float32)).tolist() == [1.39101]
    assert parse_prices([decimal.Decimal("1.39101")]).tolist() == [1.39101]
    assert np.isnan(parse_prices([10**5000, "\ud800", "1_0", "1,5", [1]])).all()
