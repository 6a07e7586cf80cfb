import itertools
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import motes


def long_table(labels, seed=0):
    rows = [f'{t},"{label}",{10 * t + at}\n' for t in (1, 2) for at, label in enumerate(labels)]
    random.Random(seed).shuffle(rows)
    return "time,age,cases\n" + "".join(rows)


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, 10],
        [-1, 0.5, 20],
        ["0-4", "5-14", "15+"],
        ["<5", "5 to 64", "65 and over"],
        ["under 1", "1-9 years", "10+ years"],
        ["[0,5)", "[5,15)", "[15,Inf)"],
        ["patch 1", "patch 2", "patch 10"],
    ],
)
def test_labels_with_numbers_fill_an_array_in_their_order_whatever_that_of_the_rows(read, labels):
    for seed in range(3):
        (series,) = read(long_table(labels, seed)).series
        assert_array_equal(series.values["cases"], [[10, 11, 12], [20, 21, 22]])


@pytest.mark.parametrize(
    "labels", [["child", "adult", "elder"], ["6 months", "2 years", "9 years"], ["6m", "1", "2"]]
)
def test_the_order_of_other_labels_is_asked_for(read, refusal, labels):
    message = refusal(long_table(labels))
    assert "axes={'age': [" in message
    assert "group='age'" in message
    (series,) = read(long_table(labels), axes={"age": labels}).series
    assert_array_equal(series.values["cases"], [[10, 11, 12], [20, 21, 22]])


def test_an_ordered_category_gives_its_order():
    age = pd.Categorical(["old", "young"], categories=["young", "middle", "old"], ordered=True)
    data = motes.read_data(pd.DataFrame({"time": 1, "age": age, "cases": [9, 2]}), axes="age")
    assert_array_equal(data.series[0].values["cases"], [[2, np.nan, 9]])


def test_a_table_fills_groups_and_two_axes_at_once(read):
    cells = itertools.product(["north", "east"], [1, 2], [1, 2, 3], [0, 1])
    rows = [f"{g},{t},{age},{dose},{100 * t + 10 * age + dose}\n" for g, t, age, dose in cells]
    text = "region,time,age,dose,cases\n" + "".join(rows[:-1]).replace("north", " NORTH", 1)
    data = read(text, group="region")
    assert data.groups == ("east", "north")
    expected = np.add.outer(np.add.outer([100.0, 200], [10, 20, 30]), [0, 1])
    assert_array_equal(data.select("north").series[0].values["cases"], expected)
    expected[-1, -1, -1] = np.nan
    assert_array_equal(data.series[0].values["cases"], expected)
    turned = read(text, group={"region": ["north", "east"]}, axes=["dose", "age"])
    assert_array_equal(turned.series[1].values["cases"], expected.transpose(0, 2, 1))


def test_groups_keep_their_own_times(read):
    data = read("group,time,y\nsite 10,5,1\nsite 2,2,3\nsite 2,1,4\n")
    assert data.groups == ("site 2", "site 10")
    assert [series.times.tolist() for series in data.series] == [[1, 2], [5]]
    with pytest.raises(motes.DataError, match="Did you mean 'site 2'"):
        data.select("site2")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (long_table([1, 2]) + "2,1,7\n", {}, ["row 6", "time 2, age '1' is repeated"]),
        (long_table([1, 2]) + "3,,7\n", {"axes": "age"}, ["row 6", "label is missing"]),
        (long_table(["a", "b"]), {"axes": {"age": ["a", "c"]}}, ["'b' is not among"]),
        (long_table([1, 2]), {"axes": "age", "group": "age"}, ["different columns"]),
        ("time,group,y\n1,\x1b[31ma,3\n", {}, ["row 2", "control character"]),
        ("time,y,z\n1,3,1\n2,4,1\n2,5,2\n3,6,2\n", {}, ["row 4", "repeated from row 3"]),
        ("time,y,z\n1,3,1\n2,4,1\n1,3,1\n2,4,1\n", {}, ["row 4", "repeated from row 2"]),
    ],
)
def test_a_faulty_long_table_is_refused(refusal, text, options, words):
    message = refusal(text, **options)
    assert all(word in message for word in words), message


def test_axes_that_would_fill_the_memory_are_refused():
    count = np.arange(1000)
    with pytest.raises(motes.DataError, match="limit"):
        motes.read_data({"time": count, "a": count, "b": count, "y": count}, axes=["a", "b"])
