import datetime

import pandas as pd
import pytest

from bnbcp_ppl import read_tensor


@pytest.fixture
def periods(write):
    """The period of each date, read from a file."""

    def read(dates, unit="day", **options):
        rows = "".join(f'{row},"{date}"\n' for row, date in enumerate(dates))
        tensor = read_tensor(write("row,date\n" + rows), ["row", f"date:{unit}"], **options)
        return [str(period) for period in tensor.to_frame()["date"]]

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-03-15", "2024/3/15", "2024.03.15", "20240315", "2024年3月15日", "15.03.24"),
        *("15/03/2024", "3/15/2024", "3/15/24", "15-03-2024", "15. 3. 2024", "1710460800"),
        *("15 Mar 2024", "15-Mar-24", "March 15th, 2024", "Friday, 15 March 2024", "15MAR2024"),
    ],
)
def test_day_spellings(periods, spelling):
    assert periods([spelling]) == ["2024-03-15"]


@pytest.mark.parametrize(
    ("spelling", "hour"),
    [
        ("2024-03-15T23:59:59.999999999", 23),
        ("2024-03-15 23:59:60", 23),
        ("2024-03-15T23:30:00Z", 23),
        ("2024-03-15 23:30:00-08:00", 23),
        ("2024-03-15 23:30:00 UTC", 23),
        ("15.03.2024 7:05", 7),
        ("3/15/2024 12:10 AM", 0),
        ("3/15/2024, 12:10:00 PM", 12),
        ("3/15/2024 1:10\u202fpm", 13),
        ("Fri, 15 Mar 2024 14:00:00 +0100", 14),
        ("Fri Mar 15 14:00:00 +0000 2024", 14),
        ("15/Mar/2024:14:00:00 +0000", 14),
        ("1710511200000", 14),
    ],
)
def test_time_spellings(periods, spelling, hour):
    assert periods([spelling], "hour") == [f"2024-03-15 {hour:02}:00"]


@pytest.mark.parametrize("spelling", ["2024-03", "03/2024", "03.2024", "2024.03", "March 2024"])
def test_a_month_is_enough_only_for_months(periods, spelling):
    assert periods([spelling], "month") == ["2024-03"]
    with pytest.raises(ValueError, match="line 2"):
        periods([spelling], "week")


@pytest.mark.parametrize(
    "spelling",
    ["2024-02-30", "soon", "today", "45366", "15 March", "31/31/2024", "2024-03-15 25:00"],
)
def test_what_is_not_a_date(periods, spelling):
    with pytest.raises(ValueError, match=f"line 3, column 'date': '{spelling}' is not a date"):
        periods(["2024-03-15", spelling])


def test_ambiguous_dates(inputs):
    arguments = (inputs / "ambiguous-dates.csv", ["place", "date:month"], "n")
    with pytest.raises(ValueError, match=r"day and month cannot be told apart.*--date-order dmy"):
        read_tensor(*arguments)
    assert str(read_tensor(*arguments, date_order="dmy").labels["date"][0]) == "2024-02"
    assert str(read_tensor(*arguments, date_order="mdy").labels["date"][0]) == "2024-01"


def test_one_date_settles_the_order_of_all(periods):
    assert periods(["01/02/2024", "13/02/2024"]) == ["2024-02-01", "2024-02-13"]
    with pytest.raises(ValueError, match=r"line 3.*in the order day, month, year"):
        periods(["13/02/2024", "02/13/2024"])


@pytest.mark.parametrize(
    ("unit", "frequency"),
    [("hour", "h"), ("day", "D"), ("week", "W"), ("month", "M"), ("year", "Y")],
)
def test_periods_agree_with_pandas_and_have_no_gaps(unit, frequency):
    times = pd.date_range("1969-12-20", periods=200, freq="61h")
    tensor = read_tensor(pd.DataFrame({"row": range(200), "t": times}), ["row", f"t:{unit}"])
    assert list(tensor.to_frame()["t"]) == list(times.to_period(frequency))
    assert tensor.labels["t"].equals(pd.period_range(times[0], times[-1], freq=frequency))


@pytest.mark.parametrize(
    "value",
    [
        datetime.date(2024, 3, 17),
        pd.Timestamp("2024-03-17 23:30", tz="America/New_York"),
        pd.Period("2024-03-17"),
        20240317,
    ],
)
def test_typed_dates(value):
    tensor = read_tensor(pd.DataFrame({"a": ["x"], "t": [value]}), ["a", "t:week"])
    assert str(tensor.labels["t"][0]) == "2024-03-11/2024-03-17"


def test_periods_are_not_split(periods):
    with pytest.raises(ValueError, match="no time of day"):
        periods(["2024-03-15"], "hour")
    with pytest.raises(ValueError, match="within one day"):
        read_tensor(pd.DataFrame({"a": ["x"], "t": [pd.Period("2024-03")]}), ["a", "t:day"])


def test_the_user_is_told(periods):
    with pytest.warns(UserWarning, match="line 3, column 'date'.*Left out 1"):
        assert periods(["2024-03-15", ""]) == ["2024-03-15"]
    with pytest.warns(UserWarning, match="mixes time zones"):
        periods(["2024-03-15T10:00Z", "2024-03-15T10:00+02:00"])
    with pytest.warns(UserWarning, match="to 2204-03-15.*stray date"):
        periods(["2024-03-15", "2204-03-15"])


@pytest.mark.parametrize("first", ["2024-01-01", "1753-01-01", "0001-01-01"])
def test_placeholders_are_pointed_out(first):
    frame = pd.DataFrame({"a": "x", "t": [first, "2024-03-15", "9999-12-31"]})
    with pytest.warns(UserWarning, match="to 9999-12-31.*stray date"):
        assert read_tensor(frame, ["a", "t:day"]).shape[1] > 2_900_000


@pytest.mark.parametrize("spelling", ["2025-W01", "2025W01", "2024-12-30/2025-01-05"])
def test_whole_weeks(periods, spelling):
    assert periods([spelling], "week") == ["2024-12-30/2025-01-05"]
    with pytest.raises(ValueError, match="line 2"):
        periods([spelling], "month")


@pytest.mark.parametrize("spelling", ["2024-W53", "2024-03-10/2024-03-16", "2024-03-11/2024-03-24"])
def test_what_is_not_a_week(periods, spelling):
    with pytest.raises(ValueError, match="line 2"):
        periods([spelling], "week")


def test_the_order_holds_for_named_months_too(periods):
    dates = ["24-Mar-15", "24-Mar-16"]
    assert periods(dates, date_order="ymd") == ["2024-03-15", "2024-03-16"]
    assert periods(dates) == periods(dates, date_order="dmy") == ["2015-03-24", "2016-03-24"]
    assert periods(["15-Mar-68", "15-Mar-69"], "year") == ["2068", "1969"]


def test_an_hour_above_twelve_has_no_half_of_the_day(periods):
    with pytest.raises(ValueError, match=r"line 3.*'3/15/2024 13:10 AM' is not a date\. Write"):
        periods(["3/15/2024 1:10 AM", "3/15/2024 13:10 AM"], "hour")
