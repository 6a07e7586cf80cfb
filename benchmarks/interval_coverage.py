"""How often do the 95% intervals of Monte Carlo adjusted profiles hold the truth?

    python benchmarks/interval_coverage.py [--data-sets 100]

Each data set is a noisy autoregression, profiled over its coefficient with the default settings.
The Kalman filter gives the exact profile of the same data, which shows how much of any shortfall
belongs to the chi-squared approximation and not to the Monte Carlo.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import optimize, stats

import motes

MODEL = """
a <- parameter(min = -1, max = 1)
sigma <- parameter(min = 0)
initial(x) <- 0
update(x) <- Normal(a * x, sigma)
y <- data()
y ~ Normal(x, 1)
"""
TRUTH = {"a": 0.6, "sigma": 1.2}
TIMES = np.arange(1, 61)
N_PARTICLES = 200


def exact_profile(y, a):
    def deviance(log_sigma):
        mean = variance = total = 0.0
        for value in y:
            mean, variance = a * mean, a * a * variance + np.exp(2 * log_sigma)
            total += np.log(variance + 1) + (value - mean) ** 2 / (variance + 1)
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        return total

    return -optimize.minimize_scalar(deviance, bounds=(-5, 3), method="bounded").fun / 2


def exact_interval(y):
    top = optimize.minimize_scalar(lambda a: -exact_profile(y, a), bounds=(-1, 1), method="bounded")

    def above(a):
        return exact_profile(y, a) + top.fun + stats.chi2.ppf(0.95, 1) / 2

    return [end if above(end) > 0 else optimize.brentq(above, top.x, end) for end in (-1, 1)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    count = parser.parse_args().data_sets
    warnings.simplefilter("ignore", motes.MotesWarning)
    model = motes.parse(MODEL)
    data_sets = motes.simulate(model, TRUTH, TIMES, dt=1, n_particles=count, observe=True, seed=1)
    intervals = {"MCAP": [], "exact": []}
    for seed, y in enumerate(data_sets["y"].values):
        lik = motes.likelihood(model, {"time": TIMES, "y": y}, dt=1, n_particles=N_PARTICLES)
        profile = motes.fit(
            lik,
            method="profile",
            parameter="a",
            start={"a": 0, "sigma": 2},
            seed=seed,
            n_workers=1,
            progress=False,
        )
        intervals["MCAP"].append(profile.interval)
        intervals["exact"].append(exact_interval(y))

    for name, ends in intervals.items():
        low, high = np.transpose(ends)
        covered = int(np.sum((low <= TRUTH["a"]) & (TRUTH["a"] <= high)))
        least, most = stats.binomtest(covered, count).proportion_ci()
        print(
            f"{name:5}  {covered} of {count} covered ({covered / count:.1%}; 95% limits "
            f"{least:.1%} to {most:.1%}), median width {np.median(high - low):.3f}"
        )
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
