import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import motes

pytestmark = pytest.mark.filterwarnings("error::motes.MotesWarning")

TEXT = """
rate <- parameter(10, min = 0)
p <- parameter(0.1, min = 0)
initial(C, zero_every = "data") <- 0
initial(D, zero_every = "data") <- 0
update(C) <- C + rate * dt
update(D) <- D + p * rate * dt
cases <- data()
deaths <- data()
cases ~ Poisson(C)
deaths ~ Poisson(D)
"""
BOTH = motes.parse(TEXT)
CASES_TEXT = "\n".join(
    line for line in TEXT.splitlines() if "D" not in line and "deaths" not in line
)
CASES = motes.parse(CASES_TEXT)
WEEKS = pd.date_range("2031-01-04", periods=8, freq="7D")
CADENCES = {"time": range(1, 29), "cases": [10] * 28, "deaths": ([None] * 6 + [7]) * 4}


def likelihood(model, data, **options):
    return motes.likelihood(model, data, **{"backend": "numpy", **options})


def perfect(*columns):
    """The log-likelihood of counts that are each equal to their mean."""
    counts = np.array([x for column in columns for x in column if x is not None], dtype=float)
    return pytest.approx(stats.poisson.logpmf(counts, counts).sum())


def advised(model, data, words, **options):
    """The likelihood that comes of pasting a warning's first advice."""
    with pytest.warns(motes.MotesWarning, match=words) as caught:
        likelihood(model, data, **options)
    advice = str(caught[0].message).split("pass ")[1].split("}")[0] + "}"
    return likelihood(model, data, **options, **eval(f"dict({advice})"))


def test_a_weekly_stream_beside_a_daily_one(backend):
    mended = advised(BOTH, CADENCES, "'deaths' has a value only every 7", backend=backend)
    assert mended({}) == perfect(CADENCES["cases"], CADENCES["deaths"])
    assert mended.gradient({}) == pytest.approx({"rate": 0, "p": 0}, abs=1e-9)
    assert pickle.loads(pickle.dumps(mended))({}) == mended({})


def test_a_filter_and_an_ode_follow_the_windows(backend):
    noisy = TEXT + "initial(w) <- 0\nupdate(w) <- Normal(w, 1)"
    ode = TEXT.replace("update(C) <- C +", "deriv(C) <-").replace("update(D) <- D +", "deriv(D) <-")
    for text in (noisy, ode.replace(" * dt", "")):
        made = likelihood(
            motes.parse(text), CADENCES, windows={"deaths": 7}, n_particles=8, backend=backend
        )
        assert made({}) == perfect(CADENCES["cases"], CADENCES["deaths"])


@pytest.mark.parametrize(
    ("dates", "t0", "words"),
    [
        (WEEKS, "2030-11-02", "63 since t0"),
        (WEEKS, "2031-01-02", "2 since t0"),
        (WEEKS[0] + pd.to_timedelta([0, 7, 21, 42, 70], "D"), None, "row 3: 'C' counts the 14"),
        (WEEKS.delete([3, 4]), None, "row 4: 'C' counts the 21 since the row before"),
    ],
)
def test_a_window_unlike_the_rest(dates, t0, words):
    data = {"date": dates, "cases": [70] * len(dates)}
    if t0 == "2031-01-02":
        with pytest.raises(motes.DataError, match="Pass t0='2030-12-28'"):
            advised(CASES, data, words, t0=t0)
    else:
        assert advised(CASES, data, words, t0=t0)({}) == perfect(data["cases"])


@pytest.mark.parametrize(
    "data",
    [
        {"date": WEEKS, "cases": [70] * 8},
        {"date": WEEKS, "cases": [70, None, 70, 70, None, None, 70, 70]},
        {"time": [1, 3, 4, 8, 11, 16], "cases": [10, 20, 10, 40, 30, 50]},
        {"time": [7, 14, 21, 42, 49], "cases": [70, 70, 70, 210, 70]},
        {"time": [63, 70, 77, 84], "cases": [630, 70, 70, 70]},
        {"date": ["2031-01-31", "2031-02-28", "2031-03-31"], "cases": [310, 280, 310]},
        {"date": ["2031-03-31", "2031-06-30", "2031-09-30"], "cases": [900, 910, 920]},
        {"time": [5], "cases": [50]},
    ],
)
def test_sound_data_are_right_and_quiet(data):
    assert likelihood(CASES, data)({}) == perfect(data["cases"])


def test_noisy_counts_over_uneven_gaps_stay_quiet():
    rng = np.random.default_rng(1)
    for _ in range(100):
        gaps = rng.permutation(np.tile([1, 2, 3, 5], 3))
        rate = 20 * np.exp(np.sin(np.cumsum(gaps) / 8))
        counts = rng.negative_binomial(10, 10 / (10 + rate * gaps))
        likelihood(CASES, {"time": np.cumsum(gaps), "cases": counts})


def test_uneven_totals_of_each_stream_and_group():
    north = {"time": range(1, 7), "cases": [10] * 6, "deaths": [None, 2, None, None, 3, 1]}
    south = {"time": [2, 4, 6], "cases": [20] * 3, "deaths": [None, None, 6]}
    made = likelihood(BOTH, {"north": north, "south": south}, windows={"deaths": "since_last"})
    assert made({}) == perfect(*(table[s] for table in (north, south) for s in ("cases", "deaths")))


def test_months_dated_by_their_first_day():
    text = "month,cases\n2031-01,310\n2031-02,280\n2031-03,310\n2031-04,300\n"
    with pytest.warns(motes.MotesWarning, match="period='month'"):
        likelihood(CASES, motes.read_data(io.StringIO(text), time="month", dates="%Y-%m"))
    dates = ["2031-01-31", "2031-02-28", "2031-05-31", "2031-06-30"]
    data = {"date": dates, "cases": [310, 280, 310, 300]}
    assert advised(CASES, data, "since the row before")({}) == perfect(data["cases"])


def test_windows_replace_a_fixed_period():
    daily = motes.parse(CASES_TEXT.replace('"data"', "1"))
    data = {"date": WEEKS, "cases": [70] * 8}
    assert advised(daily, data, "observed every 7")({}) == perfect(data["cases"])


def test_forecasts_keep_each_window(tmp_path):
    made = likelihood(BOTH, CADENCES, windows={"deaths": 7, "cases": 1})
    best = motes.fit(made, method="optimise", start={"rate": 8, "p": 0.2}, n_starts=1, seed=1)
    assert best.estimate == pytest.approx({"rate": 10, "p": 0.1}, rel=1e-3)
    best.save(tmp_path / "fit.nc")
    best = motes.load_fit(tmp_path / "fit.nc", backend="numpy")
    daily = best.forecast(range(29, 43), n_draws=100, seed=1).mean("draw")
    assert_array_equal(daily["deaths"].dropna("time")["time"], [35, 42])
    assert_allclose(daily["deaths"].dropna("time"), 7, rtol=0.25)
    far = best.forecast([60], n_draws=100, seed=1).mean("draw")
    assert_allclose([far["cases"], far["deaths"]], [[10], [7]], rtol=0.25)


def test_a_forecast_far_ahead_is_warned_of():
    made = likelihood(CASES, {"date": WEEKS, "cases": [70] * 8})
    best = motes.fit(made, method="optimise", start={"rate": 8}, n_starts=1, seed=1)
    best.forecast(["2031-03-01", "2031-03-08"], n_draws=2)
    with pytest.warns(motes.MotesWarning, match="counts the 28 since"):
        best.forecast(["2031-03-22"], n_draws=2)


@pytest.mark.parametrize(("times", "ends"), [(range(1, 15), [7, 14]), ([10, 17, 31], [10, 17, 31])])
def test_simulated_windows(times, ends):
    run = motes.simulate(BOTH, {}, times, observe=True, windows={"deaths": 7}, backend="numpy")
    assert_array_equal(run["deaths"].dropna("time")["time"], ends)
    assert_allclose(run["D"].sel(time=ends), 7)


@pytest.mark.parametrize(
    ("windows", "words"),
    [
        ({"death": 7}, "Did you mean 'deaths'"),
        ({"deaths": "month"}, "no dates"),
        ({"deaths": -1}, "above 0"),
        ({"cases": 2}, "row 1: the window of 'C'"),
        ({"deaths": 7, "D": 1}, "two different windows"),
        ({"deaths": 2.5}, "between steps"),
    ],
)
def test_wrong_windows(windows, words):
    with pytest.raises(motes.MotesError, match=words), warnings.catch_warnings(action="ignore"):
        likelihood(BOTH, CADENCES, windows=windows)({})


def test_calendar_years():
    model = motes.parse("initial(n) <- 15\nupdate(n) <- n\ncases <- data()\ncases ~ Poisson(n)")
    years = {"time": [1981, 1982, 1983], "cases": [21, 30, 41]}
    with pytest.warns(motes.MotesWarning, match="t0=1980"):
        likelihood(model, years)
    likelihood(model, years, t0=1980).replace(seed=2)
    likelihood(model, years, t0=0)
    likelihood(model, {**years, "time": [100, 101, 102]})


def test_an_initial_value_that_is_never_used():
    (note,) = motes.parse("initial(I, zero_every = 1) <- 10\nupdate(I) <- I + 1").notes()
    assert "line 1: the initial value of 'I' is never used" in note
    assert BOTH.notes() == []


def test_a_warning_points_at_the_line_that_called_motes():
    with pytest.warns(motes.MotesWarning, match="deaths") as caught:
        likelihood(BOTH, CADENCES)
    assert caught[0].filename == __file__
