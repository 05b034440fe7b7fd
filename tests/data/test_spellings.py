"""Numbers and dates as people write them."""

import numpy as np
import pytest

from mbs_model import DataError
from mbs_model.data.levels import read_levels
from mbs_model.data.text import Text


def read(*entries):
    text = Text(read_levels(np.array(entries, object), "x"), "Column 'x'")
    return None if (spelling := text.spelling()) is None else text.read(spelling)[0]


@pytest.mark.parametrize(
    "entries, numbers",
    [
        (["1.5", "?", " 2 ", "#N/A", "#DIV/0!", "", "-", "n/a"], [1.5, np.nan, 2, *[np.nan] * 5]),
        (["1,234.50", "12", "1,000,000", "1,23,456"], [1234.5, 12, 1e6, 123456]),
        (["3,5", "1.234,5", "1 234,5", "1\u202f234"], [3.5, 1234.5, 1234.5, 1234]),
        (["1'234.5", ".5", "2.", "1e-3", "1.5E+2"], [1234.5, 0.5, 2, 1e-3, 150]),
        (["12 kg", "3.5kg", "4"], [12, 3.5, 4]),
        (["$1,200.00", "-$3", "$-4", "($5.00)", "6-", "−7"], [1200, -3, -4, -5, -6, -7]),
        (["1,5 €", "2 €"], [1.5, 2]),
        (["12%", "0.5 %"], [12, 0.5]),
        (["1.234", "2.345", "?"], [1.234, 2.345, np.nan]),
        ([1.5, "?", 3], [1.5, np.nan, 3]),
    ],
)
def test_numbers(entries, numbers):
    np.testing.assert_array_equal(read(*entries), numbers)


@pytest.mark.parametrize(
    "entries",
    [
        ("2023-01-04", "2023/12/25"),
        ("04/01/2023", "25/12/2023"),
        ("1/4/23", "12/25/23"),
        ("04.01.2023", "25.12.2023"),
        ("4-Jan-23", "25 December 2023"),
        ("Jan 4th, 2023", "Dec. 25, 2023"),
        ("2023-01-04T01:30:00+01:30", "2023-12-25 00:00:00Z"),
        ("1/4/2023 12:00 AM", "12/25/2023 0:00"),
    ],
)
def test_dates(entries):
    days = np.array(["2023-01-04", "2023-12-25"], "M8[D]").astype(float)
    np.testing.assert_array_equal(read(*entries), days)


def test_months_and_times():
    np.testing.assert_array_equal(read("1970-02", "Mar 1970", "04/1970"), [31, 59, 90])
    np.testing.assert_array_equal(read("06:00", "6:00 pm"), [0.25, 0.75])


@pytest.mark.parametrize(
    "entries",
    [
        ["a", "b", "?"],
        ["A1", "A2", "B1"],
        ["02134", "10001"],
        ["10-19", "20-29"],
        [True, False, "?"],
        ["1st", "2nd", "3rd"] * 5,
        ["1", "2", "3"] * 9 + ["4+"],
        ["1", "2", "3"] * 5,
        ["May", "June"],
    ],
)
def test_levels_stay_levels(entries):
    assert read(*entries) is None


@pytest.mark.parametrize(
    "entries, message",
    [
        (["01/02/2023", "03/04/2023"], "'01/02/2023' either the day or the month"),
        (["999", "1,234"], "'1,234' the comma"),
        (["12 kg", "13 kg", "300 g"], "'12 kg' and '300 g'"),
        (["1.5", "2.5", "3,5"], "'1.5' and '3,5'"),
        (["25/12/2023", "12/25/2023"], "not all written alike"),
    ],
)
def test_what_has_two_readings_is_refused(entries, message):
    with pytest.raises(DataError, match=f"Column 'x'.*{message}"):
        read(*entries)
