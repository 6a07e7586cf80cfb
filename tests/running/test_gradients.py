import numpy as np
import pytest
from numpy.testing import assert_allclose

import motes
from motes._builtins.functions import FUNCTIONS
from motes._derive.partials import PARTIALS
from motes.ir import OPERATIONS, Const
from support.models import CASES, SIR


def check(text, pars, data, backend, tolerance=1e-6, **options):
    """Against central differences, from a likelihood of its own."""
    settings = {"deterministic": True, "backend": backend} | options
    lik = motes.likelihood(motes.parse(text), data, **settings)
    precise = lik.replace(rtol=1e-12, atol=1e-12, backend="c")
    lik.gradient({name: np.multiply(value, 0.9) for name, value in pars.items()}, wrt=pars)
    value, slopes = lik.value_and_gradient(pars, wrt=pars)
    assert value == pytest.approx(precise(pars), rel=tolerance)
    for name, centre in pars.items():
        wanted = np.zeros(np.shape(centre))
        for cell in np.ndindex(wanted.shape):
            step = np.zeros(wanted.shape)
            step[cell] = 1e-5
            up, down = (precise(pars | {name: centre + sign * step}) for sign in (1, -1))
            wanted[cell] = (up - down) / 2e-5
        assert_allclose(slopes[name], wanted, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("name", PARTIALS)
def test_each_operations_derivative_matches_differences(name):
    evaluate = OPERATIONS[name].evaluate
    args = np.array([1.7 if name == "acosh" else 0.7, 0.3])[: OPERATIONS[name].arity]
    slopes = PARTIALS[name](Const(float(evaluate(*args))), *(Const(float(x)) for x in args))
    for slope, step in zip(slopes, 1e-6 * np.eye(len(args)), strict=True):
        wanted = (evaluate(*args + step) - evaluate(*args - step)) / 2e-6
        assert slope.value == pytest.approx(wanted, abs=1e-7)


def test_every_function_has_a_gradient():
    firsts = dict.fromkeys(FUNCTIONS, "x") | {"acosh": "x + 1"}
    calls = [f"{n}({firsts[n]}{', a / 3' * (len(row.args) - 1)})" for n, row in FUNCTIONS.items()]
    text = "a <- parameter(); initial(x) <- a; update(x) <- x; y <- data()\n"
    text += f"y ~ LogDensity({' + '.join(calls)})"
    check(text, {"a": 0.37}, {"time": [1], "y": [0]}, "numpy")


def test_an_epidemic_with_resets_gaps_and_data_at_the_start(backend):
    data = {"time": [0, 1, 2, 5, 6], "cases": [0, 5, np.nan, 15, 21]}
    check(SIR, {"beta": 0.5, "gamma": 0.2, "I0": 10.0}, data, backend, dt=0.25)


ARRAYS = """
m <- parameter(); w <- parameter(); a <- parameter(); season <- parameter()
dim(m, mixed, exits, rate) <- c(3, 3)
dim(x, w, running, y, knots, season) <- 3
knots[] <- 3 * (i - 1)
mixed[, ] <- m[i, j] * x[j] / sum(w)
running[] <- w[i]
running[2:3] <- running[i - 1] * x[i] / 9 + running[i]
rate[, ] <- m[i, j] * (if (x[i] > 4) a else sqrt(4 - x[i]))
exits[, ] <- EulerMultinomial(x[i], rate[i, ])
initial(x[1]) <- 5 * a
initial(x[2:3]) <- x[i - 1] * w[i] + a
update(x[]) <- x[i] - sum(exits[i, ]) + sum(mixed[i, ]) * interpolate(knots, season) +
  delay(running[i], 1) / prod(w) + max(x) * periodic_spline(time, 4, season) / 10
y <- data()
y[] ~ NegativeBinomial(size = 4 * a, mu = x[1 + (i + time) %% 3])
"""


def test_arrays_recurrences_branches_splines_and_delays(backend):
    pars = {
        "m": np.random.default_rng(1).random((3, 3)) / 2,
        "w": np.array([0.9, 1.2, 1.4]),
        "a": 0.6,
        "season": np.array([0.5, 0.2, 0.4]),
    }
    data = {"time": [1, 3], "y": [[3, 5, np.nan], [9, 14, 20]]}
    check(ARRAYS, pars, data, backend, dt=0.5)


FLOWS = """
r <- parameter(); lag <- parameter(); switch <- parameter(); k <- parameter()
dim(x, r) <- 2
initial(x[]) <- k * i
initial(flow, zero_every = 1) <- 0
deriv(x[]) <- r[i] * x[i] * (1 - delay(sum(x), lag) / 20)
deriv(flow) <- x[1] * (if (time < switch) 1 else 2)
y <- data()
y ~ Gamma(k, k / flow)
"""


def test_sensitivities_with_delays_and_a_jump_that_a_parameter_moves(backend):
    pars = {"r": np.array([0.6, 0.3]), "k": 2.0, "lag": 0.7, "switch": 2.4}
    data = {"time": [1, 2, 3, 4], "y": [2.0, 4.0, 7.0, 9.0]}
    check(FLOWS, pars, data, backend, tolerance=3e-4, rtol=1e-8)


def test_the_gradient_has_the_form_of_the_parameters():
    lik = motes.likelihood(motes.parse(SIR), {"a": CASES, "b": CASES}, deterministic=True)
    alone = lik.split()[0].gradient({})
    assert list(alone) == ["beta", "gamma", "I0", "N"]
    assert lik.gradient({})["beta"] == 2 * alone["beta"]
    assert lik.gradient({"a": {}, "b": {"beta": 1}}, wrt=["N"])["a"] == {"N": alone["N"]}


def test_a_gradient_that_does_not_exist_is_refused_or_nan():
    lik = motes.likelihood(motes.parse(SIR), CASES)
    with pytest.raises(motes.FitError, match="deterministic=True"):
        lik.gradient({})
    exact = lik.replace(deterministic=True)
    with pytest.raises(motes.ParameterError, match="Did you mean 'beta'"):
        exact.gradient({}, wrt=["bet"])
    value, slopes = exact.value_and_gradient({"beta": 0})
    assert value == -np.inf
    assert np.isnan(slopes["beta"])
