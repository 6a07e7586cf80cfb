"""A drifting autoregression, seen with noise, and its exact likelihood."""

import numpy as np
from scipy import optimize

import motes
from support.kalman import kalman

TEXT = """
a <- parameter(0.6)
drift <- parameter(1)
sigma <- parameter(0.7, min = 0)
x0 <- parameter(0)
initial(x) <- x0
update(x) <- a * x + drift + Normal(0, sigma)
y <- data()
y ~ Normal(x, 1)
"""
DEFAULTS = {"a": 0.6, "drift": 1.0, "sigma": 0.7, "x0": 0.0}
QUIETLY = {"seed": 1, "n_workers": 1, "progress": False}


def series(n_times=40, seed=1, **changes):
    pars, rng = DEFAULTS | changes, np.random.default_rng(seed)
    x, y = pars["x0"], []
    for _ in range(n_times):
        x = pars["a"] * x + pars["drift"] + rng.normal(0, pars["sigma"])
        y.append(x + rng.normal())
    return np.array(y)


def table(y):
    return {"time": np.arange(1, len(y) + 1), "y": y}


def likelihood(y, text=TEXT, **options):
    return motes.likelihood(motes.parse(text), table(y), dt=1, seed=1, **options)


def exact(y, **changes):
    pars = DEFAULTS | changes
    return kalman(
        y,
        transition=pars["a"],
        drift=pars["drift"],
        noise=pars["sigma"] ** 2,
        error=1,
        mean=pars["x0"],
        covariance=0,
    ).log_likelihood


def exact_maximum(y, names, **fixed):
    """The best values of `names`, and the log-likelihood there."""
    found = optimize.minimize(
        lambda x: -exact(y, **dict(zip(names, x, strict=True)), **fixed),
        [(DEFAULTS | {"x0": y[0]})[name] for name in names],
    )
    return dict(zip(names, found.x, strict=True)), -found.fun


def linear_form(n_times, sigma=DEFAULTS["sigma"]):
    """The data are normal, with mean `design @ (drift, x0)` and this covariance."""
    lags = np.subtract.outer(np.arange(n_times), np.arange(n_times))
    carried = np.tril(DEFAULTS["a"] ** np.abs(lags))
    design = np.column_stack([carried.sum(axis=1), DEFAULTS["a"] * carried[:, 0]])
    return design, sigma**2 * carried @ carried.T + np.eye(n_times)
