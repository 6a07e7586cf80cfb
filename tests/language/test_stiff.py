"""The solver's two methods, against closed forms and SciPy's Radau."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import motes
from support.models import path

ROBERTSON = """
k <- parameter(0.04)
initial(a) <- 1; initial(b) <- 0; initial(c) <- 0
deriv(a) <- -k * a + 1e4 * b * c
deriv(b) <- k * a - 1e4 * b * c - 3e7 * b^2
deriv(c) <- 3e7 * b^2
y <- data(); y ~ Normal(a, 0.1)
"""


def robertson(_, y):
    first, back, second = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return back - first, first - back - second, second


def van_der_pol(_, y):
    return y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]


def oregonator(_, y):
    a, b, c = y
    return 77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)


PROBLEMS = {
    "robertson": (ROBERTSON, robertson, [1, 0, 0], [0.4, 40, 4e3, 4e5]),
    "van der pol": (
        "initial(a) <- 2; initial(b) <- 0; deriv(a) <- b; deriv(b) <- 1000 * (1 - a^2) * b - a",
        van_der_pol,
        [2, 0],
        [500, 1000],
    ),
    "oregonator": (
        """initial(a) <- 1; initial(b) <- 2; initial(c) <- 3
        deriv(a) <- 77.27 * (b + a * (1 - 8.375e-6 * a - b))
        deriv(b) <- (c - (1 + a) * b) / 77.27; deriv(c) <- 0.161 * (a - c)""",
        oregonator,
        [1, 2, 3],
        [30, 90, 200],
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_standard_stiff_problems_match_radau_with_no_solver_named(problem):
    text, rates, start, times = PROBLEMS[problem]
    span = 0, times[-1]
    wanted = integrate.solve_ivp(rates, span, start, "Radau", times, rtol=1e-8, atol=1e-11).y
    run = path(text, times, "c", max_steps=2000)
    assert_allclose([run[name] for name in "abc"[: len(start)]], wanted, rtol=2e-5, atol=1e-8)


@pytest.mark.parametrize("solver", ["dopri", "rodas"])
def test_each_method_has_order_five(solver):
    """The tolerances allow any step, and a reset ends one every `h`."""
    model = motes.parse(
        "initial(x) <- 1; deriv(x) <- x^2 * cos(time) / 2;"
        'initial(n, zero_every = "data") <- 0; deriv(n) <- 0'
    )
    errors = []
    for n_steps in (64, 128, 256):
        times = np.linspace(0, 2, n_steps + 1)[1:]
        run = motes.simulate(model, {}, times, solver=solver, rtol=1e3, atol=1e3)
        errors.append(np.abs(run["x"].values[0] - 2 / (2 - np.sin(times))).max())
    assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 5, atol=0.35)


def test_a_particle_has_the_same_bits_whatever_its_neighbours_do(backend):
    model = motes.parse("r <- parameter(); initial(x) <- 0; deriv(x) <- r * (cos(time) - x)")
    rates, times = np.array([0.5, 1e6, 3, 2e3, 40]), np.array([0.3, 2, 7])
    pars = {"r": motes.PerParticle(rates)}
    together = motes.simulate(model, pars, times, n_particles=5, backend=backend)["x"].values
    for r, row in zip(rates, together, strict=True):
        exact = r * (r * np.cos(times) + np.sin(times) - r * np.exp(-r * times)) / (1 + r**2)
        assert_allclose(row, exact, atol=1e-5)
        if backend != "numpy":
            alone = motes.simulate(model, {"r": r}, times, backend=backend)["x"].values[0]
            assert (alone == row).all()


def test_a_large_sparse_system_matches_its_matrix_exponential():
    text = """
    n <- 60; dim(u) <- n
    initial(u[]) <- if (i == 20) 1 else 0
    deriv(u[1]) <- 2000 * (u[2] - u[1]) + 0.1 * sum(u)
    deriv(u[2:(n - 1)]) <- 2000 * (u[i - 1] - 2 * u[i] + u[i + 1])
    deriv(u[n]) <- 2000 * (u[n - 1] - u[n])
    """
    matrix = 2000 * (np.eye(60, k=1) + np.eye(60, k=-1))
    matrix -= np.diag(matrix.sum(axis=1))
    matrix[0] += 0.1
    wanted = [linalg.expm(matrix * time)[:, 19] for time in (0.1, 30)]
    assert_allclose(path(text, [0.1, 30], "c", max_steps=2000)["u"], wanted, rtol=1e-5)


def test_knots_accumulators_and_delays_work_with_the_implicit_method():
    text = """
    dim(knots, level) <- 2; knots[1] <- 0; knots[2] <- 1.5; level[1] <- 1; level[2] <- 0
    initial(fast) <- 1; deriv(fast) <- 1e7 * (cos(time) - fast)
    initial(lagged) <- 0; deriv(lagged) <- delay(fast, 1)
    initial(daily, zero_every = 1) <- 0
    deriv(daily) <- interpolate(knots, level, "constant") * fast
    """
    run = path(text, [1, 2, 9], "c", max_steps=2000)
    assert_allclose(run["lagged"], 1 + np.sin([0, 1, 8]), atol=1e-5)
    assert_allclose(run["daily"], [np.sin(1), np.sin(1.5) - np.sin(1), 0], atol=1e-5)


def test_the_gradient_through_a_stiff_solve_matches_differences():
    data = {"time": [1, 100, 1e4], "y": [0.9, 0.7, 0.2]}
    lik = motes.likelihood(motes.parse(ROBERTSON), data, rtol=1e-9, atol=1e-12)
    slope = (lik({"k": 0.040001}) - lik({"k": 0.039999})) / 2e-6
    assert lik.gradient({"k": 0.04})["k"] == pytest.approx(slope, rel=1e-5)


def test_the_explicit_method_alone_says_that_the_equations_are_stiff():
    with pytest.raises(motes.SimulationError, match="stiff"):
        path(ROBERTSON, [1e4], "c", solver="dopri", max_steps=2000)


def test_a_dip_below_zero_within_the_tolerance_leaves_the_data_possible():
    model = motes.parse("""
        beta <- parameter(); initial(S) <- 999; initial(I) <- 1
        deriv(S) <- -beta * S * I / 1000; deriv(I) <- beta * S * I / 1000 - 0.777 * I
        y <- data(); y ~ Poisson(I)
    """)
    lik = motes.likelihood(model, {"time": range(1, 121), "y": [3, 9, 30, 90] + [0] * 116})
    sets = [{"beta": beta} for beta in np.linspace(2, 2.1, 20)]
    assert np.isfinite(lik(sets)).all()
    assert lik.run(sets[3]).log_likelihood == pytest.approx(lik(sets[3]), rel=1e-6)


def test_a_state_that_truly_falls_just_below_zero_stays_there():
    assert_allclose(path("initial(x) <- 0; deriv(x) <- -1e-9", [1, 2], "c")["x"], [-1e-9, -2e-9])
