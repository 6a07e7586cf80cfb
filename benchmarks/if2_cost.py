"""The cost of one IF2 iteration, as a multiple of one filter of the same size.

    python benchmarks/if2_cost.py [--backend c]

An iteration's cost is the difference between a long fit and a short one, so it includes all that
`fit` does around the pass. They run in turns on one thread, and each figure is a median.
"""

import argparse
import functools
import time
import timeit
import warnings

import numpy as np

import motes

SIR = """
beta <- parameter(0.2, min = 0)
gamma <- parameter(0.1, min = 0)
rho <- parameter(0.6, min = 0, max = 1)
initial(S) <- 9980
initial(I) <- 20
initial(cases, zero_every = 1) <- 0
infected <- Binomial(S, 1 - exp(-beta * I / 10000 * dt))
update(S) <- S - infected
update(I) <- I + infected - Binomial(I, 1 - exp(-gamma * dt))
update(cases) <- cases + infected
y <- data()
y ~ NegativeBinomial(size = 20, mu = rho * cases + 0.1)
"""
RICKER = """
r <- parameter(0.8, min = 0)
K <- parameter(200, min = 0)
sigma <- parameter(0.25, min = 0)
initial(n) <- 150
update(n) <- n * exp(r * (1 - n / K) + Normal(0, sigma))
y <- data()
y ~ Poisson(n)
"""
CASES = {"SIR, 4 steps an observation": (SIR, 0.25), "Ricker, 1 step": (RICKER, 1)}
TIMES = np.arange(1, 101)
SHORT, LONG = 12, 39  # both measure the peak equally often


def seconds(function, number=1):
    return timeit.timeit(function, timer=time.process_time, number=number) / number


def measure(text, dt, n_particles, backend):
    model = motes.parse(text)
    pars = {name: parameter.default for name, parameter in model.parameters.items()}
    run = {"dt": dt, "seed": 1, "backend": backend, "n_threads": 1}
    y = motes.simulate(model, pars, TIMES, observe=True, **run)["y"].values[0]
    lik = motes.likelihood(model, {"time": TIMES, "y": y}, n_particles=n_particles, **run)
    fit = functools.partial(
        motes.fit, lik, method="if2", start=pars, n_starts=1, seed=1, n_workers=1, progress=False
    )
    turns = []
    for _ in range(12):
        short, long = (seconds(functools.partial(fit, n_iterations=n)) for n in (SHORT, LONG))
        plain, iteration = (
            seconds(functools.partial(lik, pars), 30),
            (long - short) / (LONG - SHORT),
        )
        turns.append((plain, iteration, iteration / plain))
    return np.median(turns[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="auto")
    backend = parser.parse_args().backend
    warnings.simplefilter("ignore", motes.MotesWarning)
    print(f"{'model':30} particles  filter ms  iteration ms  ratio")
    for name, (text, dt) in CASES.items():
        for n_particles in (1000, 5000):
            plain, iteration, ratio = measure(text, dt, n_particles, backend)
            print(
                f"{name:30} {n_particles:9} {1000 * plain:10.2f} {1000 * iteration:13.2f} "
                f"{ratio:6.2f}"
            )


if __name__ == "__main__":
    main()
