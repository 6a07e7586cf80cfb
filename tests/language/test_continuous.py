import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import motes
from support.models import path


def test_the_solver_meets_its_tolerance_between_its_steps(backend):
    text = """
    initial(x) <- 1; initial(v) <- 0
    deriv(x) <- v; deriv(v) <- (1 - x^2) * v - x + sin(t)
    output(energy) <- x^2 + v^2
    """

    def rates(t, y):
        return y[1], (1 - y[0] ** 2) * y[1] - y[0] + np.sin(t)

    times = np.linspace(0, 6, 61)
    wanted = integrate.solve_ivp(rates, (0, 6), [1, 0], "DOP853", times, rtol=1e-13, atol=1e-13).y
    for tolerance in (1e-5, 1e-9):
        run = path(text, times, backend, rtol=tolerance, atol=tolerance)
        assert_allclose(run["x"], wanted[0], atol=30 * tolerance)
        assert_allclose(run["energy"], (wanted**2).sum(axis=0), atol=300 * tolerance)


def test_a_short_pulse_is_not_stepped_over(backend):
    text = """
    start <- parameter(50)
    dim(knots, dose) <- 3
    knots[1] <- 0; knots[2] <- start; knots[3] <- start + 0.001
    dose[2] <- 1000
    initial(x) <- 0
    deriv(x) <- interpolate(knots, dose, "constant")
    y <- data(); y ~ LogDensity(x)
    """
    assert_allclose(path(text, [50, 100], backend)["x"], [0, 1], atol=1e-9)
    lik = motes.likelihood(motes.parse(text), {"time": [100], "y": [0]}, backend=backend)
    assert_allclose([lik({"start": start}) for start in (20, 70, 120)], [1, 1, 0], atol=1e-9)


def test_accumulators_reset_between_output_times(backend):
    text = """
    initial(week, zero_every = 7, zero_offset = 3) <- 0; deriv(week) <- 1
    initial(since, zero_every = "data") <- 0; deriv(since) <- 2
    """
    run = path(text, [0, 2.5, 3, 10, 25], backend)
    assert_allclose(run["week"], [0, 2.5, 3, 7, 1])
    assert_allclose(run["since"], [0, 5, 1, 14, 30])


DELAYED = """
lag <- parameter(1)
initial(x) <- 1
deriv(x) <- -delay(x, lag)
output(twice_ago) <- delay(2 * x + time, 2, -5)
"""


def test_a_delay_matches_the_method_of_steps(backend):
    run = path(DELAYED, [1, 2, 3], backend)
    assert_allclose(run["x"], [0, -1 / 2, -1 / 6], atol=1e-5)
    assert_allclose(run["twice_ago"], [-5, 2, 1], atol=1e-5)
    assert_allclose(path(DELAYED, [3], backend, {"lag": 0})["x"], np.exp(-3), atol=1e-5)


def test_a_system_with_a_long_past_goes_on_from_its_saved_state(backend):
    first, second = (
        motes.system(motes.parse(DELAYED), {"lag": 0.02}, backend=backend) for _ in "12"
    )
    first.run_to(4)
    second.set_state(first.get_state(), time=4)
    ahead = first.record([5])
    assert ahead["x"].item() == second.record([5])["x"].item()
    assert ahead["twice_ago"].item() == pytest.approx(2 * np.exp(-3 * 1.0206) + 3, abs=1e-3)


def test_each_particle_has_its_own_solver(backend):
    model = motes.parse("initial(x) <- Uniform(1, 2); r <- parameter(); deriv(x) <- r * x")
    rates = np.linspace(-2, 2, 5)
    pars = {"r": motes.PerParticle(rates)}
    x = motes.simulate(model, pars, [0, 2], n_particles=5, backend=backend)["x"].values
    assert_allclose(x[:, 1] / x[:, 0], np.exp(2 * rates), rtol=1e-5)


@pytest.mark.parametrize(("rate", "words"), [("-1e7 * (x - cos(time))", "stiff"), ("x^2", "limit")])
def test_a_problem_that_the_solver_cannot_finish_says_why(backend, rate, words):
    with pytest.raises(motes.SimulationError, match=words) as caught:
        path(f"initial(x) <- 1; deriv(x) <- {rate}", [2], backend, max_steps=2000, solver="dopri")
    assert 0 < caught.value.time < 1.001
