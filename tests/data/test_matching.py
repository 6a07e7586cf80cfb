import pytest
from numpy.testing import assert_array_equal

import motes
from motes._data.matching import match_streams


def test_streams_match_columns_whatever_their_case_and_punctuation(read):
    (series,) = read("time,In bed,i,I\n1,2,3,4\n").series
    streams = match_streams(series, {"in_bed": (1,), "I": (), "i": ()})
    assert {name: values.tolist() for name, values in streams.items()} == {
        "in_bed": [[2]],
        "I": [4],
        "i": [3],
    }


@pytest.mark.parametrize(
    ("text", "shapes", "words"),
    [
        ("time,casses\n1,2\n", {"cases": ()}, "Did you mean 'casses'"),
        ("time,y\n1,2\n", {"y": (), "Y": ()}, "reads 'Y'"),
        ("time,Cases,CASES\n1,2,3\n", {"cases": ()}, "any of the columns"),
        ("time,y\n1,2\n", {"y": (3,)}, r"y\[1\] to y\[3\]"),
        ("time,y[1],y[2]\n1,2,3\n", {"y": ()}, "one value at each time"),
        ("time,age,y\n1,1,3\n1,2,3\n", {"y": ()}, "group='age'"),
        ("time,age,y\n1,1,3\n1,2,3\n", {"y": ()}, "keep={'age': '1'}"),
        ("time,x,y\n1,3,4\n1,5,6\n", {"x": ()}, "row 3: the time is repeated from row 2"),
        ("time,x,y\n1,3,4\n1,5,6\n", {"y": ()}, "row 3: the time is repeated from row 2"),
        ("time,y\n1,few\n2,many\n", {"y": ()}, "row 2, column 'y': 'few' is not a number"),
        ("time,y\n2,-1\n\n1,3\n", {"y": ()}, r"row 2, column 'y': -1 is negative(.|\n)*missing="),
        ("time,y\n1,3\n\n2,2.5\n", {"y": ()}, "row 4, column 'y': 2.5 is not a whole number"),
        ("time,y\n1,Inf\n", {"y": ()}, "inf is not a whole number"),
        ("time,y[1],y[2]\n1,2,-3\n", {"y": (2,)}, r"row 2, column 'y\[2\]'"),
        ("time,age,y\n1,1,3\n2,1,3\n1,2,-3\n2,2,3\n", {"y": (2,)}, "row 4, column 'y'"),
    ],
)
def test_data_that_do_not_suit_the_model_are_refused_with_their_place(read, text, shapes, words):
    (series,) = read(text).series
    with pytest.raises(motes.DataError, match=words):
        match_streams(series, shapes, counts=shapes)


def test_a_count_that_is_off_by_rounding_alone_is_made_whole():
    (series,) = motes.read_data({"time": [1], "y": [0.1 * 3 * 10]}).series
    assert_array_equal(match_streams(series, {"y": ()}, ["y"])["y"], [3])


def test_data_with_no_rows_suit_any_model():
    (series,) = motes.read_data({"time": []}).series
    assert match_streams(series, {"y": (3,)}, ["y"])["y"].shape == (0, 3)
