import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import motes

LOCKDOWN = motes.parse("""
lock <- parameter()
level <- parameter(5, min = 0)
initial(x) <- 1
update(x) <- if (time >= lock) level else 1
y <- data()
y ~ Poisson(x)
""")
DAYS = ["2031-01-02", "2031-01-03", "2031-01-04", "2031-01-05"]
DATA = {"date": DAYS, "y": [1, 1, 6, 6]}


def simulate(model, pars, **options):
    return motes.simulate(model, pars, DAYS, t0="2031-01-01", backend="numpy", **options)


@pytest.mark.parametrize("kind", [str, datetime.date.fromisoformat, np.datetime64, pd.Timestamp])
def test_a_parameter_may_be_a_date(kind):
    assert_array_equal(simulate(LOCKDOWN, {"lock": kind("2031-01-03")})["x"], [[1, 1, 5, 5]])


@pytest.mark.parametrize("kind", [list, pd.to_datetime, pd.Series, lambda x: [0, x[1]]])
def test_knots_may_be_dates(kind):
    model = motes.parse("""
    dim(when, size) <- 2
    when <- parameter()
    size <- parameter()
    u <- interpolate(when, size, "linear")
    initial(x) <- 0
    update(x) <- u
    """)
    run = simulate(model, {"when": kind(["2031-01-01", "2031-01-11"]), "size": [0, 20]})
    assert_allclose(run["x"], [[0, 2, 4, 6]])


def test_a_date_for_each_particle():
    run = simulate(LOCKDOWN, {"lock": motes.PerParticle(DAYS[:2])}, n_particles=2)
    assert_array_equal(run["x"], [[1, 5, 5, 5], [1, 1, 5, 5]])


def test_dates_need_a_dated_run_and_other_text_is_no_date():
    with pytest.raises(motes.ParameterError, match=r"(?s)'lock' is given as a date.*t0="):
        motes.simulate(LOCKDOWN, {"lock": DAYS[0]}, [1], backend="numpy")
    with pytest.raises(motes.ParameterError, match="'lock' must be a number"):
        simulate(LOCKDOWN, {"lock": "soon"})


def test_dates_and_spare_entries_in_fits_and_scenarios():
    spare = {"country": "Northland", "beds": 30, "x": [1, 2]}
    with pytest.raises(motes.ParameterError, match="ignore_extra_pars=True"):
        simulate(LOCKDOWN, {"lock": 2, **spare})
    likelihood = motes.likelihood(LOCKDOWN, DATA, backend="numpy", ignore_extra_pars=True)
    values = [likelihood({"lock": lock, **spare}) for lock in (2, DAYS[1], 2, DAYS[2], 3)]
    assert values[0] == values[1] == values[2] > values[3] == values[4]
    fixed = {"lock": DAYS[1], **spare}
    best = motes.fit(likelihood, method="optimise", start={"level": 3}, fixed=fixed, n_starts=1)
    assert best.estimate["level"] == pytest.approx(6, rel=1e-3)
    scenarios = {"lifted": {"lock": "2032-01-01"}}
    assert best.forecast(["2031-01-07"], scenarios=scenarios, n_draws=1)["x"].item() == 1


def test_a_start_and_bounds_may_be_dates():
    model = motes.parse(
        "peak <- parameter()\ninitial(x) <- peak\nupdate(x) <- x\ny <- data()\ny ~ Normal(x, 1)"
    )
    best = motes.fit(
        motes.likelihood(model, DATA, backend="numpy"),
        method="optimise",
        start={"peak": DAYS[0]},
        bounds={"peak": (None, DAYS[2])},
        n_starts=1,
    )
    assert best.estimate["peak"] == pytest.approx(3, abs=0.01)
