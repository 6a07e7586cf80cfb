import io
import random
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import motes
from motes._data.matching import match_streams

CLEAN = "time,cases,level\n1,3,2.5\n2,,0.125\n4,1234,-7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Western code page": ("Fälle je Tag\n" + GERMAN).encode("cp1252"),
    "Japanese code page": ("感染者の表\n" + CLEAN).encode("cp932"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "quoted decimal commas": 'time,cases,level\n1,3,"2,5"\n2,,"0,125"\n4,1234,-7\n',
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": " time  cases level\n 1  3   2.5\n 2  NA  0.125\n 4 1234  -7\n",
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Influenza, by day; a report\nPrinted,2021-03-04\n,,\n\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("\n2,", "\n#3,9,9\n2,"),
    "commented header": "# " + CLEAN,
    "units": CLEAN.replace("level\n", "level\ndays,people,mg/l\n"),
    "footnotes": CLEAN + "\nSource: table 3\nProvisional, may change\n",
    "empty rows and columns": ",,,,\n" + "".join(f",{row},\n,,,,\n" for row in CLEAN.split()),
    "header again": CLEAN.replace("\n4,", "\ntime,cases,level\n4,"),
    "spaces and case": CLEAN.replace("time,cases,level", ' TIME\u00a0, "Cases" ,Level\u200b'),
    "unsorted": "time,cases,level\n4,1234,-7\n1,3,2.5\n2,,0.125\n",
    "columns in another order": "level,time,cases\n2.5,1,3\n0.125,2,\n-7,4,1234\n",
    "row names": '"","time","cases","level"\n"1",1,3,2.5\n"2",2,NA,0.125\n"3",4,1234,-7\n',
    "notes": 'time,cases,level,note\n1,3,2.5,"shut,\nthen open"\n2,,0.125,\n4,1234,-7,day 4\n',
    "other numerals": "time,cases,level\n1.0,+3,25e-1\n2,,.125\n4,1 234,−7\n",
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", "NaN", "#N/A", "NULL", " ")},
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_gives_the_same_data_however_it_was_saved(read, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = read(SAME[form])
    (series,) = data.series
    streams = match_streams(series, {"cases": (), "level": ()}, ["cases"])
    assert_array_equal(series.times, [1, 2, 4])
    assert_array_equal(streams["cases"], [3, np.nan, 1234])
    assert_array_equal(streams["level"], [2.5, 0.125, -7])
    assert data.fingerprint() == read(CLEAN).fingerprint()


@pytest.mark.parametrize(
    ("text", "words", "options", "expected"),
    [
        ('time,y\n1,5\n2,"1,234"\n', "decimal='.' for 1234", {"decimal": "."}, 1234),
        ('time,y\n1,2.5\n2,"1,234"\n', "decimal=',' for 1.234", {"decimal": "."}, 1234),
        ("time;y\n1;5\n2;1,234\n", "decimal=','", {"decimal": ","}, 1.234),
        ("time;y\n1;5\n2;1.234\n", "decimal=',' for 1234", {"decimal": ","}, 1234),
        ("time\ty\n1\t950\n2\t1.234\n", "decimal='.'", {"decimal": "."}, 1.234),
        ("time,y\n1,5\n2,<5\n", "replace={'<5'", {"replace": {"<5": 2}}, 2),
        ("time,y\n1,NA\n2,<5\n", "missing=['<5']", {"missing": ["<5"]}, np.nan),
        ("time,y\n1,5\n2,-\n", "missing=['-']", {"replace": {"-": 0}}, 0),
        ("time,y\n1,5\n2,12%\n", "'12%'", {"missing": "12%"}, np.nan),
        ("time,y\n1,5\n2,lost\n", "'lost'", {"missing": ["LOST"]}, np.nan),
        ("time,y\n1,5\n2,1_000\n", "'1_000'", {"replace": {"1_000": 1000}}, 1000),
    ],
)
def test_a_doubtful_cell_is_named_with_the_option_that_settles_it(
    read, refusal, text, words, options, expected
):
    message = refusal(text)
    assert "cases.csv, row 3, column 'y'" in message
    assert words in message
    assert_array_equal(read(text, **options).series[0].values["y"][1], expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time;y\n1;0,5\n2;1,234\n", [0.5, 1.234]),
        ("time;y\n1;1.000,5\n2;1.234\n", [1000.5, 1234]),
        ('time,y\n1,"1,000,000"\n2,"1,234"\n', [1e6, 1234]),
        ('time,y\n1,"12,34,567"\n2,1\'234.5\n', [1234567, 1234.5]),
        ("time,y\n1,5\n2,1.234\n", [5, 1.234]),
        ("time,y\n1,TRUE\n2,false\n", [1, 0]),
    ],
)
def test_other_cells_can_settle_a_number(read, text, expected):
    assert_array_equal(read(text).series[0].values["y"], expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["empty"]),
        ("1,3\n2,5\n", ["no header"]),
        ("week,y\n1,3\n", ["time='week'"]),
        ("week,T,y\n1,20,3\n", ["time='week'"]),
        ("time,y\n1,3\n2,1,234\n", ["row 3", "quotes"]),
        ("time,y,z\n1,3,4\n2,5\n", ["row 3", "2 of the 3"]),
        ("time,y\n1,3\n,5\n", ["row 3", "no time"]),
        ("time,y\n1,3\n2,5\nTotal,8\n", ["row 4", "skip=[4]"]),
        ("time,y\n#DIV/0!,3\n2,5\n", ["row 2", "#DIV/0!"]),
        ("time,y\n#####,3\n2,5\n", ["row 2", "#####"]),
        ("time,y\n1,3\nInf,5\n", ["row 3", "finite"]),
        ("time,y\n1,3\n2,1e999\n", ["row 3", "1e999"]),
        ("a,1,3\ngroup,time,y\nz,2,5\n", ["row 1", "above the header"]),
        ("1,3\ntime,y\n2,5\n", ["row 1", "above the header"]),
        ("time,y\n\n1,3\n2,5\n1,3\n", ["row 5", "repeated from row 3"]),
        ("time;y\n1;2,5\n2;3.5\n", ["row 3", "row 2", "decimal"]),
        ("time,y,y\n1,3,4\n", ["more than one column", "'y'"]),
        ("time,y[1],y[3]\n1,3,4\n", ["'y[2]'"]),
        ("time,y[0],y[1]\n1,3,4\n", ["count from 1"]),
        ("time,y,y[1]\n1,3,4\n", ["one array"]),
        ("time,y[999999999]\n1,3\n", ["'y[1]'"]),
        ('time,y,note\n1,3,"open\n2,5,x\n', ["row 2", "quotation mark"]),
        ('time,y,note\n1,3,"5 a\n2,5,x\n3,4,b"c\n4,4,\n', ["row 2", "quotation mark"]),
        (CLEAN.encode("utf-16")[:-1], ["cut short"]),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), ["not a text file"]),
        (b"\xd0\xcf\x11\xe0 and so on", ["old format"]),
        (b"PK\x03\x04 and so on", ["damaged"]),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause_and_place(refusal, text, words):
    message = refusal(text)
    assert all(word in message for word in words), message


def test_rows_and_columns_can_be_chosen_and_renamed(read):
    text = "Week,Reported (n),code\n1,3,7\n2,-999,x\nTotal,8,9\n"
    data = read(text, time="week", columns={"cases": "Reported (n)"}, skip=[4], missing=[-999])
    assert list(data.series[0].values) == ["cases"]
    assert_array_equal(data.series[0].values["cases"], [3, np.nan])


def test_columns_with_indices_make_an_array_in_the_order_of_the_indices(read):
    data = read('time,y[2,1],"Y[1, 2]",y[1,1],y[2,2]\n1,21,12,11,\n')
    assert_array_equal(data.series[0].values["y"], [[[11, 12], [21, np.nan]]])


def test_an_assumed_code_page_is_announced_only_where_it_could_change_a_name(read):
    content = "time,group,y\n1,Łódź,3\n".encode("cp1250")
    with pytest.warns(motes.MotesWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1250").groups == ("Łódź",)


def test_a_file_with_no_rows_is_announced(read):
    with pytest.warns(motes.MotesWarning, match="no rows"):
        assert len(read("time,y\n").series[0].times) == 0


def test_a_file_that_is_absent_or_too_large_is_refused(tmp_path):
    with (tmp_path / "cases.csv").open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(motes.DataError, match=r"Did you mean 'cases\.csv'"):
        motes.read_data(tmp_path / "case.csv")
    with pytest.raises(motes.DataError, match="200 MB"):
        motes.read_data(tmp_path / "cases.csv")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"dates": "british"},
        {"separator": "::"},
        {"encoding": "hex"},
        {"skip": "top"},
        {"replace": {"<5": "two"}},
        {"group": ["a", "b"]},
        {"time": "when"},
        {"columns": ["deaths"]},
    ],
)
def test_a_bad_option_is_named(refusal, options):
    assert f"{next(iter(options))}=" in refusal(CLEAN, **options)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
def test_a_mangled_file_is_read_or_refused_and_never_crashes():
    rng = random.Random(1)
    samples = [CLEAN, GERMAN, "date,group,age,y[1]\n13/3/21,a,1,3\n13/3/21,a,2,4\n14/3/21,b,1,5\n"]
    pieces = [*',;\t\n"#.-/:[] 019eT\x00é²٣', "NA", "time", "group", "1e400", "2021-02-30", "Mar"]
    outcomes = set()
    for _ in range(1500):
        text = rng.choice(samples)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.randint(0, 3) :]
        try:
            outcomes.add(type(motes.read_data(io.BytesIO(text.encode()))))
        except motes.DataError:
            outcomes.add(motes.DataError)
    assert outcomes == {motes.Data, motes.DataError}
