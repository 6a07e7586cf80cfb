import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import motes
from motes._data.calendar import Calendar, is_date

DAYS = [dt.date(2021, 3, 12), dt.date(2021, 3, 13), dt.date(2021, 4, 1)]
SINCE_1970 = [(day - dt.date(1970, 1, 1)).days for day in DAYS]


def table(*dates):
    return "date;y\n" + "".join(f"{date};1\n" for date in dates)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%Y年%m月%d日",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%m/%d/%y",
        "%d-%b-%y",
        "%d %B %Y",
        "%b %d, %Y",
        "%A, %d %B %Y",
        "%Y-%m-%d 00:00:00",
        "%Y-%m-%dT00:00:00.000Z",
        "%Y-%m-%dT00:00+09:00",
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_dates_are_read_in_any_usual_form(read, form):
    data = read(table(*(day.strftime(form) for day in DAYS)))
    assert data.dated
    assert_array_equal(data.series[0].times, SINCE_1970)


@pytest.mark.parametrize(
    "column",
    [
        DAYS,
        np.array(DAYS, dtype="datetime64[D]"),
        pd.to_datetime(DAYS),
        pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("Europe/London"),
        pd.PeriodIndex(DAYS, freq="D"),
        [20210312, 20210313, 20210401],
    ],
)
def test_dates_are_read_from_any_usual_type(column):
    data = motes.read_data({"date": column, "y": [1, 2, 3]})
    assert data.dated
    assert_array_equal(data.series[0].times, SINCE_1970)


def test_day_and_month_are_never_guessed(read, refusal):
    text = table("03/04/2021", "04/04/2021", "05/04/2021")
    message = refusal(text)
    assert "row 2, column 'date': '03/04/2021' could be 2021-04-03 or 2021-03-04" in message
    assert "dates='dmy'" in message
    assert_array_equal(np.diff(read(text, dates="dmy").series[0].times), [1, 1])
    assert_array_equal(np.diff(read(text, dates="mdy").series[0].times), [31, 30])


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        (["13/03/2021", "03/14/2021"], ["row 3", "row 2"]),
        (["2021-02-28", "2021-02-30"], ["row 3", "2021-02-30"]),
        (["2021-03-04", "2021-13-05"], ["row 3"]),
        (["2021-03-04", "17"], ["row 3"]),
        (["21/03/13", "21/03/14"], ["dates='ymd'"]),
        (["25/12/39", "25/12/41"], ["four digits"]),
        (["44267", "44268"], ["2021-03-12", "dates='excel'"]),
        (["2021-03", "2021-04"], ["dates='%Y-%m'"]),
        (["2021-03-04", "4 March 2021"], ["2021-03-04 is repeated"]),
    ],
)
def test_doubtful_dates_are_refused(refusal, dates, words):
    message = refusal(table(*dates))
    assert all(word in message for word in words), message


def test_serial_numbers_and_formats_are_read_on_request(read):
    assert_array_equal(read(table(44267, 44268, 44287), dates="excel").series[0].times, SINCE_1970)
    assert_array_equal(read(table("1970-01", "1970-02"), dates="%Y-%m").series[0].times, [0, 31])


def test_hours_are_counted_truly_across_a_change_of_clocks(read):
    data = read(table("2021-03-28T00:30+00:00", "2021-03-28T02:30+01:00"))
    calendar = Calendar("2021-03-28T00:30")
    assert (data.series[0].times - calendar.origin) * 24 == pytest.approx([0, 1], abs=1e-9)


def test_a_calendar_turns_dates_to_times_and_back():
    calendar = Calendar(dt.date(1665, 6, 18))
    times = calendar.to_times(["1665-06-19", np.datetime64("1665-07-18T06"), 40])
    assert_array_equal(times, [1, 30.25, 40])
    dates = np.array(["1665-06-19", "1665-07-18T06", "1665-07-28"], dtype="datetime64[h]")
    assert_array_equal(calendar.to_dates(times), dates)
    assert_array_equal(calendar.to_times(dates), times)
    assert is_date(dates)
    assert not is_date(times)
    with pytest.raises(motes.ParameterError, match="year-month-day"):
        Calendar("03/04/2021")


def test_durations_are_explained_and_short_floats_keep_their_digits():
    with pytest.raises(motes.DataError, match="number of days"):
        motes.read_data({"time": pd.to_timedelta([0, 36], unit="h"), "y": [1, 2]})
    short = np.array([100.3], dtype=np.float32)
    assert motes.read_data({"time": short, "y": [1]}).series[0].times == [100.3]
