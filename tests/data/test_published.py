"""Files in the shapes that publishers issue, with invented numbers."""

import ast
import datetime as dt
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import motes

pytestmark = pytest.mark.filterwarnings("error::motes.MotesWarning")

ILINET = """Visits for coughs, sentinel clinics
AREA,YEAR,WEEK,CASES
Northby,2030,50,10
Northby,2030,51,14
Northby,2030,52,21
Northby,2031,1,30
Northby,2031,2,41
Northby,2031,3,33
"""
SURVEY = """"","Year","Month","cases"
"1",1921,11,12
"2",1921,12,17
"3",1922,1,25
"4",1922,2,22
"5",1922,11,9
"6",1922,12,15
"""
WIDE = """Province,Country,Lat,Long,3/13/31,3/14/31,3/15/31,3/16/31,3/17/31,3/18/31
,Northland,10.5,20.5,1,3,8,15,27,40
,Southland,-10.5,21.5,0,0,2,5,9,16
"""
LINE_LIST = """id,onset,sex,village
1,2031-03-01,F,Northby
2,2031-03-01,M,Northby
3,2031-03-02,,Southby
4,2031-03-04,F,Northby
"""
RESOLUTIONS = """date,place,resolution,cases
2031-01-01,Northby,Year,900
2031-01-01,Northby,Month,80
2031-02-01,Northby,Month,70
2031-01-01,Southby,Month,8
"""
COUNTS = motes.parse("initial(x) <- 20\nupdate(x) <- x\ncases <- data()\ncases ~ Poisson(x)")
nan = np.nan


def days(data):
    return [str(day)[:10] for day in data.to_xarray()["time"].values]


def values(data):
    (stream,) = data.to_xarray().values()
    return stream.values


def pasted(message):
    """The first options that a message offers, as a user would paste them."""
    value = r"(?:'[^']*'|\[[^\]]*\]|\{[^}]*\}|True)"
    line = re.search(rf"\w+={value}(?:, \w+={value})*", str(message).split("ass ", 1)[1])[0]
    return {
        k.arg: ast.literal_eval(k.value) for k in ast.parse(f"f({line})").body[0].value.keywords
    }


def likelihood(data):
    return motes.likelihood(COUNTS, data, backend="numpy")


def test_a_year_and_a_week(read, refusal):
    for data in (read(ILINET, time=["YEAR", "WEEK"], weeks="mmwr"), read(ILINET, weeks="mmwr")):
        assert_array_equal(values(data), [10, 14, 21, 30, 41, 33])
        assert days(data) == [str(dt.date(2030, 12, 14) + dt.timedelta(7 * n)) for n in range(6)]
    with pytest.warns(motes.MotesWarning, match="only a part of each date") as caught:
        read(ILINET, time="WEEK")
    for message in (caught[0].message, refusal(ILINET)):
        assert_array_equal(values(read(ILINET, **pasted(message))), [10, 14, 21, 30, 41, 33])
    with pytest.warns(motes.MotesWarning, match="starts again at 1"):
        read("week,cases\n51,1\n52,2\n1,3\n", time="week")


def test_weeks_that_count_on_are_plain_numbers(read):
    for text in ("2030,51,1\n2030,52,2\n2031,53,3\n", "2031,1,1\n2031,2,2\n2031,3,3\n"):
        assert_array_equal(
            values(read(f"year,week,cases\n{text}", time="week", columns="cases")), [1, 2, 3]
        )
    read(ILINET, time="WEEK", group="YEAR")
    read("time,cases\n200010,1\n200110,2\n200210,3\n")


@pytest.mark.parametrize("weeks", ["iso", "mmwr"])
def test_every_week_of_thirty_years(weeks):
    """A week belongs to the year that has its fourth day, and is numbered by that day."""
    ends = pd.date_range("2005-01-01", "2035-01-01", freq="W-SUN" if weeks == "iso" else "W-SAT")
    middles = ends - pd.Timedelta(days=3)
    year, week = middles.year, (middles.day_of_year - 1) // 7 + 1
    assert weeks == "mmwr" or list(week) == list(ends.isocalendar().week)
    tables = [
        {"year": year, "week": week},
        {"week": 100 * year + week},
        {"when": [f"{y}-W{w:02}" for y, w in zip(year, week, strict=True)]},
        {"year_week": [f"{y}-{w:02}" for y, w in zip(year, week, strict=True)]},
        {"date": ends - pd.Timedelta(days=6)},
    ]
    for table in tables:
        data = motes.read_data({**table, "cases": range(len(ends))}, weeks=weeks)
        assert_array_equal(data.to_xarray()["time"], ends)


def test_weeks_as_one_number(read, refusal):
    text = "week,cases\n203103,33\n203102,41\n203101,30\n203052,21\n203051,14\n203050,10\n"
    for options in ({}, {"time": "week"}):
        data = read(text, **options, **pasted(refusal(text, **options)))
        assert_array_equal(values(data), [10, 14, 21, 30, 41, 33])
        assert_array_equal(np.diff(data.series[0].times), 7)
    with pytest.warns(motes.MotesWarning, match="plain number"):
        read("week,cases\n203113,1\n203114,2\n", time="week")
    assert not read(text, time="week", dates="plain").dated


def test_iso_weeks_need_no_option(read, refusal):
    assert days(read("week,cases\n2032-W53,1\n2033-W01,2\n")) == ["2033-01-02", "2033-01-09"]
    assert "2031 has 52 ISO weeks" in (message := refusal("week,cases\n2031-W53,1\n"))
    assert "weeks='mmwr'" in message


@pytest.mark.parametrize(
    "cells",
    [
        ["2031-01", "2031-02"], ["Jan 2031", "February 2031"], ["2031M01", "2031M02"],
        ["1/2031", "2/2031"], pd.period_range("2031-01", periods=2, freq="M"),
    ],
)  # fmt: skip
def test_a_month_is_dated_by_its_last_day(cells):
    assert days(motes.read_data({"month": cells, "cases": [1, 2]})) == ["2031-01-31", "2031-02-28"]


def test_other_periods(read, refusal):
    weekly = pd.Series([1, 2], pd.period_range("2031-01-01", periods=2, freq="W-SAT"), name="cases")
    expected = ["2031-01-04", "2031-01-11"]
    assert days(motes.read_data(weekly)) == days(read(weekly.rename_axis("w").to_csv())) == expected
    assert days(read("date,cases\n2031-Q4,1\n2032-Q1,2\n")) == ["2031-12-31", "2032-03-31"]
    assert days(read("d,m,y,cases\n3,2,2031,1\n", time=["y", "m", "d"])) == ["2031-02-03"]
    assert days(read("year,doy,cases\n2032,366,1\n", time=["year", "doy"])) == ["2032-12-31"]
    text = "date,cases\n2031-03,1\n2031-04,2\n"
    assert days(read(text, **pasted(refusal(text)))) == ["2031-03-31", "2031-04-30"]


def test_a_year_and_a_month(read, refusal):
    for data in (read(SURVEY, time=["Year", "Month"]), read(SURVEY)):
        assert_array_equal(values(data), [12, 17, 25, 22, 9, 15])
        assert days(data)[2:4] == ["1922-01-31", "1922-02-28"]
    with pytest.warns(motes.MotesWarning, match=r"time=\['Year', 'Month'\]"):
        read(SURVEY, time="Year")
    assert pasted(refusal(SURVEY, time="Month")) == {"time": ["Year", "Month"]}
    assert_array_equal(values(read(SURVEY, time="Year", repeats="sum", columns="cases")), [29, 71])


def test_row_names(read, refusal):
    text = '## invented\n"time" "cases" "births"\n"1" 1 7 410\n"2" 2 9 395\n"3" 3 14 402\n'
    bare = text.replace('"', "")
    for data in (read(text), read(bare, **pasted(refusal(bare)))):
        assert_array_equal(data.to_xarray()["cases"], [7, 9, 14])
    assert "needs quotes" in refusal("time,cases\n1,1,234\n2,2,345\n")


def test_dates_as_columns(read):
    with pytest.warns(motes.MotesWarning, match="running totals") as caught:
        totals = read(WIDE)
    assert totals.groups == ("Northland", "Southland")
    assert days(totals) == [f"2031-03-{day}" for day in range(13, 19)]
    assert_array_equal(values(totals), values(read(WIDE, differences=False)))
    counts = [[nan, 2, 5, 7, 12, 13], [0, 0, 2, 3, 4, 7]]
    assert_array_equal(values(read(WIDE, **pasted(caught[0].message))), counts)
    frame = pd.read_csv(io.StringIO(WIDE))
    assert_array_equal(values(motes.read_data(frame, differences=True)), counts)
    read(WIDE.replace("15,27", "7,2"))


def test_rows_of_a_wide_table_are_named_kept_or_summed(read):
    text = WIDE + "Isle,Southland,0,0,1,1,1,1,1,2\n"
    assert read(text, differences=True).groups == ("Isle, Southland", "Northland", "Southland")
    options = {"keep": {"Country": "Southland"}, "repeats": "sum", "columns": "cases"}
    south = read(text, differences=True, **options).to_xarray()
    assert_array_equal(south["cases"], [nan, 0, 2, 3, 4, 8])


def test_a_report_hour_that_moves(read):
    text = "date,cases\n" + "".join(
        f"2031-03-{day:02}T{hour}:00:00,{day}\n"
        for day, hour in zip(range(9, 13), (18, 18, 17, 17), strict=True)
    )
    with pytest.raises(motes.DataError, match="row 4") as caught:
        likelihood(read(text))
    assert_array_equal(likelihood(read(text, **pasted(caught.value))).times, [1, 2, 3, 4])


def test_a_line_list(read, refusal):
    assert_array_equal(values(read(LINE_LIST, **pasted(refusal(LINE_LIST)))), [2, 1, 0, 1])
    ages = "onset,report,age\n" + "2031-03-01,2031-03-02,30\n" * 2
    assert pasted(refusal(ages, time="onset")) == {"count": "cases"}
    by_village = read(LINE_LIST, count="cases", group="village")
    assert_array_equal(values(by_village), [[2, 0, 0, 1], [0, 1, 0, 0]])
    weekly = read(LINE_LIST + "5,2031-03-18,M,Northby\n", count="cases", weeks="mmwr")
    assert_array_equal(values(weekly), [2, 2, 0, 1])
    with pytest.warns(motes.MotesWarning, match="1 of 5 rows have no time"):
        read(LINE_LIST + "5,,M,Northby\n", count="cases")


def test_rows_to_keep_or_sum(read, refusal):
    kept = read(RESOLUTIONS, **pasted(refusal(RESOLUTIONS)))
    assert_array_equal(values(kept), [[80, 70], [8, nan]])
    summed = read(RESOLUTIONS, keep={"resolution": "month"}, repeats="sum")
    assert_array_equal(values(summed), [88, 70])
    assert "Did you mean 'Northby'" in refusal(RESOLUTIONS, keep={"place": "Nortby"})


def test_rows_of_several_resolutions(read, refusal):
    text = """# 3,4,5,6
    start,end,total,resolution
    2031-01-01,2031-01-31,5,Month
    2031-02-01,2031-02-28,7,Month
    2031-01-01,2031-12-31,70,Year
    """
    assert pasted(refusal(text, time="start")) == {"keep": {"resolution": "Month"}}
    years = read("year,cases\n2031,1\n2032,2\n", time="year", period="year")
    assert days(years) == ["2031-12-31", "2032-12-31"]


def test_a_row_of_totals_is_not_counted_in_silence(read):
    with pytest.warns(motes.MotesWarning, match="row 4, column 'age': 'All' looks like a total"):
        read("time,age,cases\n1,young,2\n1,old,3\n1,All,5\n", repeats="sum")
    for options in ({}, {"repeats": "sum"}):
        with pytest.warns(motes.MotesWarning, match="looks like a total"):
            read(WIDE + ",Total,,,1,3,10,20,36,56\n", differences=True, **options)
    read("time,age,place,cases\n1,All,a,2\n1,All,b,3\n", repeats="sum")


def test_years_with_a_fraction_are_numbers(read):
    assert_array_equal(read("time;cases\n1981,1;2\n1981,5;3\n").series[0].times, [1981.1, 1981.5])
    assert_array_equal(read("time,cases\n1981.0,2\n1981.5,3\n").series[0].times, [1981, 1981.5])


def test_a_sum_that_lacks_a_part_is_missing():
    daily = {"date": pd.date_range("2031-01-03", periods=24), "cases": [1] * 12 + [None] + [1] * 11}
    assert_array_equal(values(motes.read_data(daily, weeks="iso", repeats="sum")), [nan, 7, nan, 7])


def test_negative_corrections(read):
    text = "date,cases\n2031-03-01,20\n2031-03-02,-4\n2031-03-03,25\n2031-03-04,-11\n"
    with pytest.raises(motes.DataError, match="row 3") as caught:
        likelihood(read(text))
    assert_array_equal(values(read(text, **pasted(caught.value))), [20, nan, 25, nan])
    assert_array_equal(values(read(text, negative="zero")), [20, 0, 25, 0])
    cold = {"time": [1], "cases": [-1], "celsius": [-5]}
    with pytest.raises(motes.DataError) as caught:
        likelihood(cold)
    assert motes.read_data(cold, **pasted(caught.value)).to_xarray()["celsius"] == -5


def test_no_time_column(read, refusal):
    text = "young,old\n1,3\n4,13\n16,55\n"
    data = read(text, **pasted(refusal(text))).to_xarray()
    assert_array_equal([data["time"], data["young"]], [[1, 2, 3], [1, 4, 16]])


def test_points_between_thousands_beside_a_decimal_comma(read):
    data = read("date;cases;rate\n2031-03-10;590;5,5\n2031-03-11;1.180;11,5\n")
    assert_array_equal(data.to_xarray()["cases"], [590, 1180])


def test_revised_data_as_they_stood(read, refusal):
    text = """as_of,date,group,cases
    2031-01-04,2031-01-04,a,5
    2031-01-11,2031-01-04,a,8
    2031-01-11,2031-01-11,a,6
    2031-01-18,2031-01-11,a,9
    2031-01-18,2031-01-11,b,1
    """
    data = read(text)
    assert_array_equal(values(data), [[8, 9], [nan, 1]])
    assert_array_equal(values(data.as_of("2031-01-11")), [[8, 6], [nan, nan]])
    assert_array_equal(values(data.select("a").as_of("2031-01-10")), [5])
    changed = read(text.replace("a,9", "a,99"))
    assert changed.as_of("2031-01-11").fingerprint() == data.as_of("2031-01-11").fingerprint()
    assert read(text.replace("a,5", "a,4")).fingerprint() != data.fingerprint()
    assert "repeated" in refusal(text + "2031-01-18,2031-01-11,b,2\n")
    assert_array_equal(values(read("time,cases\n1,5\n2,6\n").as_of(1)), [5])


def test_the_recipes_print_what_the_manual_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
