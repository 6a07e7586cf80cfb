import io

import numpy as np
import pytest
from scipy import stats

import motes

MODEL = """
dim(x, y) <- 2
initial(x[]) <- 10 * i
update(x[]) <- x[i] + dt
y <- data()
y[] ~ Poisson(x[i])
z <- data()
z ~ Normal(sum(x), 2)
"""


def loglik(text, backend="numpy", **options):
    return motes.likelihood(motes.parse(MODEL), io.StringIO(text), backend=backend, **options)({})


def by_hand(*rows):
    terms = [
        [*stats.poisson.logpmf([y1, y2], [10 + t, 20 + t]), stats.norm.logpdf(z, 30 + 2 * t, 2)]
        for t, y1, y2, z in np.array(rows, dtype=float)
    ]
    return pytest.approx(np.nansum(terms), rel=1e-12)


def test_a_missing_value_adds_nothing_for_its_stream_and_cell_alone(backend):
    text = "time,y[1],y[2],z\n1,12,,31\n2,NA,NA,NA\n7,15,30,\n8,,25,47\n"
    expected = by_hand([1, 12, None, 31], [7, 15, 30, None], [8, None, 25, 47])
    assert loglik(text, backend) == expected


def test_one_row_is_enough(backend):
    assert loglik("time,y[1],y[2],z\n3,12,20,35\n", backend) == by_hand([3, 12, 20, 35])


def test_groups_may_be_observed_at_different_times(backend):
    text = "group,time,y[1],y[2],z\na,1,12,20,31\nb,5,14,22,41\na,3,9,,35\n"
    assert loglik(text, backend) == by_hand([1, 12, 20, 31], [5, 14, 22, 41], [3, 9, None, 35])


def test_dates_and_hours_count_from_t0():
    text = "date,y[1],y[2],z\n2021-03-01 01:00,12,20,31\n2021-03-02,14,22,33\n"
    expected = by_hand([1 + 1 / 24, 12, 20, 31], [2, 14, 22, 33])
    assert loglik(text, t0="2021-02-28", dt=1 / 24) == expected


def test_a_faulty_column_matters_only_if_the_model_reads_it():
    assert loglik("time,y[1],y[2],z,w\n3,12,20,35,<5\n") == by_hand([3, 12, 20, 35])
    with pytest.raises(motes.DataError, match="row 2, column 'z': '<5'"):
        loglik("time,y[1],y[2],w,z\n3,12,20,35,<5\n")


@pytest.mark.parametrize(
    ("row", "words"),
    [("2,1,1,1", "repeated"), ("2.5,1,1,1", "2.5"), ("-1,1,1,1", "-1"), ("3,1,-4,1", "negative")],
)
def test_a_repeated_off_grid_or_early_time_or_a_bad_count_is_refused_with_its_row(row, words):
    with pytest.raises(motes.DataError, match=f"row 5.*{words}|{words}.*row 5"):
        loglik(f"Title\ntime,y[1],y[2],z\n2,12,20,35\n4,12,20,35\n{row}\n")
