"""Simulation-based calibration of untuned pMCMC on a stochastic SIR (Talts and others, 2018).

    python benchmarks/calibration.py [--data-sets 200]

Each data set is simulated at parameters drawn from the prior, and then fitted. If the sampler is
right, the rank of the true value among independent draws is uniform. Too many ranks at the ends
mean posteriors that are too narrow, and a slope means a bias.
"""

import argparse
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import motes

MODEL = """
initial(S) <- 495
initial(I) <- 5
initial(cases, zero_every = "data") <- 0
update(S) <- S - infections
update(I) <- I + infections - Binomial(I, 1 - exp(-gamma * dt))
update(cases) <- cases + infections
infections <- Binomial(S, 1 - exp(-beta * I / 500 * dt))
beta <- parameter()
gamma <- parameter()
reported <- data()
reported ~ Poisson(0.6 * cases + 0.1)
"""
PRIOR = "R0 ~ LogNormal(0.9, 0.3)\ngamma ~ Gamma(shape = 8, rate = 32)\nbeta <- R0 * gamma"
TIMES = np.arange(2, 41, 2)
RUN = {"dt": 0.5, "n_threads": 1}
N_DRAWS, THIN, N_BINS = 99, 25, 10


def ranks(seed):
    """Where the truth falls among the draws, for each parameter, from 0 to `N_DRAWS`."""
    warnings.simplefilter("ignore", motes.MotesWarning)  # 99 draws are too few for any other use
    model, rng = motes.parse(MODEL), np.random.default_rng(seed)
    truth = {"R0": rng.lognormal(0.9, 0.3), "gamma": rng.gamma(8, 1 / 32)}
    truth["beta"] = truth["R0"] * truth["gamma"]
    pars = {name: truth[name] for name in model.parameters}
    reported = motes.simulate(model, pars, TIMES, observe=True, seed=rng, **RUN)["reported"]
    likelihood = motes.likelihood(model, {"time": TIMES, "reported": reported.values[0]}, **RUN)
    fit = motes.fit(
        likelihood, prior=PRIOR, n_chains=1, n_draws=N_DRAWS, thin=THIN, seed=rng, progress=False
    )
    return {name: int((fit.posterior[name] < value).sum()) for name, value in truth.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data-sets", type=int, default=200)
    count = parser.parse_args().data_sets
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(ranks, range(count)))
    print(f"{count} data sets in {sum(os.times()[:4]):.0f} CPU seconds")
    print(f"{'':6}{'ranks in each tenth':^{4 * N_BINS}}  p (chi-squared)")
    chances = []
    for name in found[0]:
        bins = [row[name] * N_BINS // (N_DRAWS + 1) for row in found]
        counts = np.bincount(bins, minlength=N_BINS)
        chances.append(stats.chisquare(counts).pvalue)
        print(f"{name:6}{''.join(f'{n:4}' for n in counts)}  {chances[-1]:.2f}")
    return int(min(chances) < 0.01 / len(chances))


if __name__ == "__main__":
    sys.exit(main())
