"""Models that several tests share, and a short way to run one."""

import numpy as np

import motes

SIR = """
initial(S) <- N - I0
initial(I) <- I0
initial(incidence, zero_every = 1) <- 0
update(S) <- S - infections
update(I) <- I + infections - recoveries
update(incidence) <- incidence + infections
infections <- Binomial(S, 1 - exp(-beta * I / N * dt))
recoveries <- Binomial(I, 1 - exp(-gamma * dt))
beta <- parameter(0.5, min = 0)
gamma <- parameter(0.2)
I0 <- parameter(10)
N <- parameter(1000)
cases <- data()
cases ~ Poisson(incidence)
"""
CASES = {"time": [1, 2, 3, 4, 5, 6], "cases": [5, 6, 9, 13, 15, 21]}

AUTOREGRESSION = """
initial(x) <- Normal(0, 1)
update(x) <- a * x + Normal(0, 0.6)
a <- parameter(0.8)
y <- data()
y ~ Normal(x, 0.7)
"""
AUTOREGRESSION_SYSTEM = {
    "transition": 0.8, "noise": 0.36, "error": 0.49, "mean": 0, "covariance": 1,
}  # fmt: skip
SERIES = np.array([0.3, 1.1, 1.6, np.nan, 0.2, -0.9, -1.4, -0.3, 0.8, 0.5])


def path(text, times, backend="numpy", pars=None, **options):
    """Each variable of one particle, by time."""
    run = motes.simulate(motes.parse(text), pars, times, backend=backend, seed=1, **options)
    return {name: run[name].values[0] for name in run}
