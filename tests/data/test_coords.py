import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import motes

AGES = ["child", "adult", "old"]
COORDS = {"n_age": AGES}
MODEL = motes.parse("""
n_age <- parameter(3)
dim(S, rate, cases) <- n_age
dim(I) <- length(S)
dim(m) <- c(n_age, n_age)
dim(mix) <- dim(m)
dim(other) <- 2
rate <- parameter(1, min = 0)
m <- parameter(0)
initial(S[]) <- 100 * i; update(S[]) <- S[i]
initial(I[]) <- i; update(I[]) <- 10 * i * rate[i]
initial(mix[, ]) <- m[i, j]; update(mix[, ]) <- mix[i, j]
initial(other[]) <- 0; update(other[]) <- 0
cases <- data()
cases[] ~ Poisson(I[i])
""")
COUNTS = np.array([[11, 19, 33], [9, 25, 27]])
LONG = pd.DataFrame({"time": [1] * 3 + [2] * 3, "age": AGES * 2, "cases": COUNTS.ravel()}).iloc[
    ::-1
]


def simulate(pars, model=MODEL, coords=COORDS, **options):
    return motes.simulate(model, pars, [1], backend="numpy", coords=coords, **options)


def likelihood(data, **options):
    return motes.likelihood(MODEL, data, backend="numpy", coords=COORDS, **options)


def test_arrays_of_one_size_share_an_axis():
    run = simulate({}, observe=True)
    assert (run["S"] + run["I"]).sel(n_age="adult").item() == 220
    assert run["mix"].dims[2:] == ("n_age", "n_age_2")
    assert run["cases"].dims[2:] == ("n_age",)
    assert run["other"].dims[2:] == ("other_dim_0",)
    assert simulate({}, coords=None)["S"].dims[2:] == ("S_dim_0",)


def test_a_size_may_be_measured_or_left_to_its_labels():
    lines = "initial(x[]) <- i\nupdate(x[]) <- x[i]\ndim(x) <- n\n"
    measured = motes.parse(
        lines + "N <- parameter()\ndim(N) <- parameter(rank = 1)\nn <- length(N)"
    )
    assert simulate({"N": [5, 6]}, measured, {"n": [2030, 2031]})["x"].sel(n=2031) == 2
    assert simulate({}, motes.parse(lines + "n <- parameter()"), {"n": AGES})["x"].size == 3


def test_inputs_are_matched_by_label():
    m = xr.DataArray(np.arange(9).reshape(3, 3), {"n_age": AGES, "n_age_2": AGES})
    rate = pd.Series({"old": 3, "child": 1, "adult": 2})
    for matrix in (m.sortby("n_age").T, m.to_pandas().iloc[::-1, [1, 2, 0]]):
        run = simulate({"m": matrix, "rate": rate}).squeeze()
        assert_array_equal(run["mix"], m)
        assert_array_equal(run["I"], [10, 40, 90])
    made = likelihood(LONG)
    assert made({"rate": [1, 2, 3]}) == made({"rate": rate})


@pytest.mark.parametrize(
    "data",
    [
        LONG,
        motes.read_data(LONG, axes={"age": sorted(AGES)}),
        xr.DataArray(COUNTS, {"time": [1, 2], "age": AGES}, name="cases").sortby("age").T,
        {"time": [1, 2], **{f"cases[{AGES[at]}]": COUNTS[:, at] for at in (2, 0, 1)}},
        {"time": [1, 2], "cases": COUNTS},
    ],
    ids=["long", "read", "xarray", "wide", "plain"],
)
def test_data_are_matched_by_label(data):
    expected = stats.poisson.logpmf(COUNTS, [10, 20, 30]).sum()
    assert likelihood(data)({}) == pytest.approx(expected)
    assert likelihood(data).replace(dt=1)({}) == pytest.approx(expected)


def test_the_columns_of_a_long_table_may_come_in_any_order():
    model = motes.parse("""
    a <- 2; b <- 3; dim(x, y) <- c(a, b)
    initial(x[, ]) <- 10 * i + j; update(x[, ]) <- x[i, j]
    y <- data(); y[, ] ~ Normal(x[i, j], 1)
    """)
    cells = [(v, u, 10 * i + j) for j, v in enumerate("rqp", 1) for i, u in enumerate("zy", 1)]
    rows = [f"{time},{v},{u},{y}" for time in (1, 2) for v, u, y in cells]
    table = io.StringIO("\n".join(["time,second,first,y", *rows]))
    made = motes.likelihood(model, table, backend="numpy", coords={"a": [*"zy"], "b": [*"rqp"]})
    assert made({}) == pytest.approx(12 * stats.norm.logpdf(0))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: simulate({}, coords={"n_age": AGES[:2]}), "2 labels for 'n_age'"),
        (lambda: simulate({}, coords={"nage": AGES}), "Did you mean 'n_age'"),
        (lambda: simulate({}, coords={"n_age": ["a", "b", "a"]}), "must all differ"),
        (lambda: simulate({}, coords={"n_age": "abc"}), "must be a list"),
        (lambda: simulate({"rate": pd.Series(1, [*AGES[:2], "aged"])}), "no 'old' and also has"),
        (lambda: likelihood(LONG.replace("old", "aged")), "no 'old' and also has 'aged'"),
        (lambda: likelihood({"time": [1], "cases[child]": [1]}), r"cases\[adult\]"),
        (lambda: motes.likelihood(MODEL, LONG, backend="numpy"), "in which order"),
    ],
)
def test_a_mismatch_is_an_error(attempt, words):
    with pytest.raises(motes.MotesError, match=words):
        attempt()


@pytest.mark.filterwarnings("ignore:There are few independent draws")
def test_fits_forecasts_plots_and_files_have_the_axis(tmp_path):
    start = {"rate": pd.Series({"old": 3, "child": 1, "adult": 2})}
    fit = motes.fit(
        likelihood(LONG), prior="rate[] ~ Exponential(1)", start=start, method="metropolis",
        n_draws=5, n_warmup=0, n_chains=1, n_workers=1, seed=1,
    )  # fmt: skip
    assert_allclose(fit.posterior["rate"][0, 0], [1, 2, 3], rtol=0.5)
    fit.save(tmp_path / "fit.nc")
    for one in (fit, motes.load_fit(tmp_path / "fit.nc", backend="numpy")):
        assert list(one.posterior["n_age"]) == AGES
        assert list(one.summary().index) == [f"rate[{age}]" for age in AGES]
        ahead = one.forecast([3], n_draws=2, seed=1)
        assert ahead["cases"].dims[-1] == ahead["rate"].dims[-1] == "n_age"
    assert motes.plot(ahead[["I"]]).axes[0].get_title() == "I[child]"
    with xr.open_dataset(tmp_path / "fit.nc", group="observed_data") as saved:
        assert_array_equal(saved["cases"].sel(n_age="old"), COUNTS[:, 2])
