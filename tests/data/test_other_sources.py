import datetime as dt
import io
import pickle
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import motes

Y = np.array([[3, 4], [np.nan, 6]])
FRAME = pd.DataFrame({"time": [1, 2], "y[1]": [3, None], "y[2]": [4, 6]})
DATASET = xr.Dataset({"y": (("age", "time"), Y.T)}, {"time": [1, 2]})

SOURCES = {
    "arrays": {"time": np.array([1, 2]), "y": Y},
    "lists": {"time": range(1, 3), "y": [[3, 4], [None, "6"]]},
    "masked array": {"time": [1, 2], "y": np.ma.masked_equal([[3, 4], [0, 6]], 0)},
    "records": [{"time": 2, "y": [None, 6]}, {"time": 1, "y": [3, 4]}],
    "frame": FRAME,
    "frame with nullable types": FRAME.convert_dtypes(),
    "frame of text": FRAME.astype("string"),
    "frame with an index": FRAME.set_index("time"),
    "frame of arrays": pd.DataFrame({"time": [1, 2], "y": list(Y)}),
    "series with two levels": DATASET["y"].to_series(),
    "record array": FRAME.to_records(index=False),
    "dataset": DATASET,
    "data array": DATASET["y"],
    "one particle": DATASET.expand_dims("particle"),
    "open file": io.StringIO(FRAME.to_csv()),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_kind_of_table_gives_the_same_data(form):
    data = motes.read_data(SOURCES[form])
    assert data.groups is None
    assert_array_equal(data.series[0].times, [1, 2])
    assert_array_equal(data.series[0].values["y"], Y)
    assert motes.read_data(data) is data


def test_data_do_not_change_with_the_arrays_that_they_came_from():
    values = np.ones(2)
    data = motes.read_data({"time": [1, 2], "y": values})
    values[0] = 5
    assert_array_equal(data.series[0].values["y"], [1, 1])


def test_a_dict_or_a_text_file_needs_no_heavy_import():
    code = (
        "import io, sys, motes; motes.read_data({'time': [1], 'y': [2]});"
        "motes.read_data(io.StringIO('date,y\\n2021-03-04,2'));"
        "sys.exit(bool({'pandas', 'xarray', 'scipy', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_list_or_dict_of_tables_makes_groups():
    assert motes.read_data([FRAME, SOURCES["arrays"]]).groups == ("1", "2")
    assert motes.read_data({"west": FRAME, "east": DATASET}).groups == ("west", "east")


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (np.ones((3, 2)), "cannot be read from this ndarray"),
        ({"time": [1, 2], "y": [1]}, "'time' has 2 values, but 'y' has 1"),
        ({"time": [1, 2], "y": 3}, "list or array"),
        ({"time": [1, 2], "y": [[1, 2], [3]]}, "row 2"),
        ({"time": [1, np.nan], "y": [1, 2]}, "row 2"),
        ({"time": [1, 2], "y": [1, 2j]}, "row 2"),
        ({"time": np.array([1, 2], "timedelta64[ns]"), "y": [1, 2]}, "row 1"),
        (DATASET.expand_dims(particle=3), "3 particles"),
        (DATASET.drop_vars("time"), "coordinate"),
        ([FRAME, {"time": [1], "y": [1]}], "shape"),
        ([FRAME, {"time": ["2021-03-04"], "z": [1]}], "has dates"),
        ({"a": [FRAME]}, "time"),
        ({"a": {"b": FRAME}}, "groups within"),
        ("time,y\n1,2\n", "StringIO"),
    ],
)
def test_a_faulty_table_is_refused(source, words):
    with pytest.raises(motes.DataError, match=words):
        motes.read_data(source)


def test_uneven_groups_survive_netcdf_and_pickle(tmp_path):
    data = motes.read_data(
        {
            "b": {"date": ["2021-03-04", "2021-03-06"], "y": [[1, 2], None], "a/b": [1, None]},
            "a": {"date": ["2021-03-05T06:00"], "y": [[3, 4]]},
            "none": {"date": []},
        }
    )
    data.to_xarray().to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    back = motes.Data.from_xarray(xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
    assert [len(series.times) for series in back.series] == [2, 1, 0]
    assert back.fingerprint() == data.fingerprint()
    assert pickle.loads(pickle.dumps(data)).fingerprint() == data.fingerprint()


def test_a_fingerprint_changes_with_any_time_value_name_or_group():
    base = {"time": [1, 2], "y": [3, 4]}
    changes = [{}, {"time": [1, 3]}, {"y": [3, None]}, {"z": [3, 4]}, {"group": ["a", "a"]}]
    assert len({motes.read_data(base | change).fingerprint() for change in changes}) == 5


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


SHEET = [
    ["Weekly report"],
    [],
    [None, "Date", "Cases ", "Comment"],
    [None, dt.datetime(1970, 1, 2), 3, "first"],
    [None, dt.date(1970, 1, 3), "#N/A"],
    [None, "1970-01-04", " 7"],
]


def test_a_workbook_is_read_from_its_one_sheet_with_a_table(read):
    data = read(workbook(About=[["Counts by date"], ["Date", "when it was seen"]], Counts=SHEET))
    assert data.dated
    assert_array_equal(data.series[0].times, [1, 2, 3])
    assert_array_equal(data.series[0].values["Cases"], [3, np.nan, 7])
    assert data.series[0].where(2).endswith("sheet 'Counts', row 6")


def test_a_choice_of_sheets_is_left_to_the_user(read, refusal):
    content = workbook(North=SHEET, South=SHEET[:4])
    assert "sheet='North'" in refusal(content)
    assert "Did you mean 'South'" in refusal(content, sheet="Sooth")
    assert len(read(content, sheet="south").series[0].times) == 1


@pytest.mark.parametrize(
    ("cell", "words"), [("=B2+1", "formula"), ("#DIV/0!", "#DIV/0!"), ("1.234", "decimal=")]
)
def test_a_doubtful_cell_of_a_workbook_is_not_a_gap(refusal, cell, words):
    message = refusal(workbook(Counts=[["time", "y"], [1, 3], [2, cell]]))
    assert "row 3, column 'y'" in message
    assert words in message
