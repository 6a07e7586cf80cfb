"""Small models with known posteriors, and a quiet way to fit them."""

import warnings

import numpy as np

import motes
from support.kalman import kalman

LINEAR = """
initial(x) <- x0
update(x) <- 0.7 * x + drift + Normal(0, 0.5)
x0 <- parameter(0)
drift <- parameter(0)
y <- data()
y ~ Normal(x, 1)
"""
LINEAR_PRIOR = "x0 ~ Normal(1, 2)\ndrift ~ Normal(0, 1)"
Y = np.array([3.1, 1.2, 2.4, 0.3, 1.9, 1.1, 2.6, 0.8])

# Its likelihood is a normal of `a` alone. The other parameters are there to be given priors.
BLANK = """
initial(x) <- 0
update(x) <- a + 0 * (b + c + n + sum(v) + sum(m))
a <- parameter(0)
b <- parameter(0)
c <- parameter(1, min = 0, max = 10)
n <- parameter(1, type = "integer")
v <- parameter()
m <- parameter()
dim(v) <- 3
dim(m) <- c(2, 3)
y <- data()
y ~ Normal(x, 1)
"""
ARRAYS = {"v": np.zeros(3), "m": np.zeros((2, 3))}


def linear(y=Y, **options):
    data = {"time": np.arange(1, len(y) + 1), "y": y}
    return motes.likelihood(motes.parse(LINEAR), data, **{"filter": "bootstrap", **options})


def linear_posterior(noise):
    """The mean and covariance of (x0, drift). The log-likelihood is a quadratic in them."""

    def at(point):
        options = {"transition": 0.7, "noise": noise**2, "error": 1, "covariance": 0}
        return kalman(Y, mean=point[0], drift=point[1], **options).log_likelihood

    steps = np.eye(2)
    curvature = np.array([[at(a + b) - at(a) - at(b) + at(0 * a) for a in steps] for b in steps])
    slope = np.array([(at(a) - at(-a)) / 2 for a in steps])
    covariance = np.linalg.inv(np.diag([1 / 4, 1]) - curvature)
    return covariance @ (slope + np.array([1 / 4, 0])), covariance


def blank(y=(), **options):
    data = {"time": np.arange(1.0, len(y) + 1), "y": np.array(y, dtype=float)}
    return motes.likelihood(motes.parse(BLANK), data, **options)


def fit(likelihood, **options):
    """In this process, with no report, and with the doubts about a short run left unsaid."""
    local = {} if "executor" in options else {"n_workers": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)
        return motes.fit(likelihood, **{"seed": 1, "progress": False, **local, **options})


def assert_moments(draws, mean, sd, within=0.15):
    """`within` is in standard deviations: about four standard errors for an ESS of 700."""
    draws = np.asarray(draws, dtype=float)
    np.testing.assert_allclose((draws.mean(axis=(0, 1)) - mean) / sd, 0, atol=within)
    np.testing.assert_allclose(draws.std(axis=(0, 1)) / sd, 1, atol=within)


def assert_same_draws(first, second):
    for part in ("posterior", "sample_stats", "warmup", "warmup_stats"):
        assert getattr(first, part).identical(getattr(second, part)), part
