import numpy as np
import pytest
from numpy.testing import assert_allclose

import motes
from support.models import SIR, path

COUNTING = """
initial(daily, zero_every = 1) <- 0
initial(weekly, zero_every = 7, zero_offset = 3) <- 0
initial(since, zero_every = "data") <- 0
initial(steps) <- 0
initial(clock) <- 0
update(daily) <- daily + dt
update(weekly) <- weekly + dt
update(since) <- since + dt
update(steps) <- steps + 1
update(clock) <- time
"""


@pytest.mark.parametrize("per_day", [10, 7, 49])
def test_accumulators_do_not_depend_on_dt_or_the_output_times(backend, per_day):
    run = path(COUNTING, [2, 3, 10, 33], backend, dt=1 / per_day)
    assert_allclose(run["daily"], 1)
    assert_allclose(run["weekly"], [2, 3, 7, 2])
    assert_allclose(run["since"], [2, 1, 7, 23])
    assert run["steps"].tolist() == [per_day * time for time in (2, 3, 10, 33)]


def test_time_is_counted_in_whole_steps_and_reported_as_asked():
    times = [0.1 * 3, 0.4, 0.7]
    run = motes.simulate(motes.parse(COUNTING), {}, times, dt=0.1, backend="numpy")
    assert run["time"].values.tolist() == times
    assert run["clock"].values.tolist() == [[0.2, 0.3, 0.6]]


def test_many_resets_between_two_outputs_are_run_in_pieces():
    run = path(COUNTING, [5, 100_005], "c")
    assert [run[name][1] for name in ("daily", "weekly", "since")] == [1, 7, 100_000]


def test_fit_steps_cuts_each_interval_into_equal_steps(backend):
    run = path(COUNTING, [0.25, 1, 1.7], backend, dt=0.3, fit_steps=True)
    assert run["steps"].tolist() == [1, 4, 7]
    assert_allclose(run["daily"], [0.25, 1, 0.7])
    assert_allclose(run["clock"], [0, 0.75, 1.7 - 0.7 / 3])


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([1, 1.1], r"times\[1\].* between the steps at 1 and 1\.25"),
        ([-1], "before the start"),
        ([1, 1], "repeated"),
        ([2, 1], "earlier than"),
        ([np.nan], "finite"),
        (["2021-03-04"], "t0 must be"),
    ],
)
def test_bad_times_are_refused(times, words):
    with pytest.raises(motes.ParameterError, match=words):
        path(SIR, times, dt=0.25)


@pytest.mark.parametrize(("time", "words"), [(2.1, "row 2.*between"), (-1, "row 2.*before")])
def test_bad_data_times_are_refused_with_their_row(time, words):
    with pytest.raises(motes.DataError, match=words):
        motes.likelihood(motes.parse(SIR), {"time": [1, time], "cases": [1, 2]}, dt=0.25)


def test_resets_that_miss_the_steps_are_warned_of():
    with pytest.warns(motes.MotesWarning, match="resets are missed"):
        path(SIR, [3], dt=0.3)


def test_a_window_that_disagrees_with_the_data_is_warned_of():
    data = {"time": [7, 14, 21], "cases": [9, 30, 8]}
    with pytest.warns(motes.MotesWarning, match="'incidence' is reset every 1.*every 7"):
        motes.likelihood(motes.parse(SIR), data)
    text = SIR.replace("zero_every = 1", "zero_every = window") + "window <- parameter()"
    lik = motes.likelihood(motes.parse(text), data)
    with pytest.warns(motes.MotesWarning, match="part-way through its windows"):
        lik({"window": 5})


def test_dates_serve_as_times():
    model, options = motes.parse(SIR), {"seed": 1, "backend": "numpy"}
    dates = np.array(["2020-02-28", "2020-02-29", "2020-03-01"], dtype="datetime64[D]")
    dated = motes.simulate(model, {}, dates, t0="2020-02-27", **options)
    assert (dated["time"].values == dates).all()
    assert (dated["S"].values == motes.simulate(model, {}, [1, 2, 3], **options)["S"].values).all()
    first, second = (
        motes.likelihood(model, {"time": times, "cases": [4, 6, 9]}, n_particles=50, **options)
        for times in (dates, [1, 2, 3])
    )
    assert first({}) == second({})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_partcles": 3}, "Did you mean 'n_particles'"),
        ({"dt": 0}, "above 0"),
        ({"n_particles": 2.5}, "whole number"),
        ({"n_particles": 10**12}, "GB of memory"),
        ({"variables": ["s"]}, "Did you mean 'S'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(motes.ParameterError, match=words):
        path(SIR, [1], **options)
