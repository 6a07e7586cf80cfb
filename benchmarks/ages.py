"""Default fits of an age-structured epidemic, by the guided filter, on one core each.

    python benchmarks/ages.py calibration [--data-sets 100]
    python benchmarks/ages.py large      # 50 unknowns
    python benchmarks/ages.py growth     # the filter at ten times the observations
    python benchmarks/ages.py samplers   # the ways to make a Gaussian chain exact

The calibration fits data sets that are simulated at parameters drawn from the prior. If the fit is
right, the rank of each true value among independent draws is uniform (Talts and others, 2018).
"""

import argparse
import itertools
import os
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.update(MOTES_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from scipy import stats
from speed import HERE, in_turns, show, timed

import motes

MODEL = motes.load(HERE / "models" / "ages.odin")
SPREADS = {
    "susceptibility": (1, 0.15),
    "reporting": (0.4, 0.2),
    "gamma": (0.2, 0.1),
    "I0": (60, 0.2),
}
PRIOR = "\n".join(
    f"{name}{'[]' * MODEL.parameters[name].rank} ~ LogNormal(log({median}), {sd})"
    for name, (median, sd) in SPREADS.items()
)
QUIET = {"n_workers": 1, "progress": False}
N_RANKED, THIN, N_BINS = 49, 8, 5


def problem(n_ages, seed, times=range(2, 61, 2), **known):
    """The true values, those that are known, and the likelihood of data that they made."""
    rng, age = np.random.default_rng(seed), np.arange(n_ages)
    contacts = 0.1 + np.exp(-np.abs(age[:, None] - age))
    known |= {"n": n_ages, "N": np.full(n_ages, 50_000), "contacts": contacts / contacts.sum(0)}
    truth = {
        name: rng.lognormal(np.log(median), sd, (n_ages,) * MODEL.parameters[name].rank)
        for name, (median, sd) in SPREADS.items()
    }
    data = motes.simulate(MODEL, truth | known, times, observe=True, seed=rng)[["cases"]]
    return truth, known, motes.likelihood(MODEL, data, t0=0, seed=seed)


def ranks(seed):
    warnings.simplefilter("ignore", motes.MotesWarning)  # so few draws serve for nothing else
    truth, known, likelihood = problem(4, seed)
    counts = {"n_chains": 1, "n_draws": N_RANKED, "thin": THIN}
    fit = motes.fit(likelihood, prior=PRIOR, fixed=known, seed=seed, **counts, **QUIET)
    below = {name: np.ravel((fit.posterior[name][0].values < truth[name]).sum(0)) for name in truth}
    return fit.method, below


def calibration(count):
    with ProcessPoolExecutor() as pool:
        methods, found = zip(*pool.map(ranks, range(count)), strict=True)
    print(f"{count} data sets, fitted by {sorted(set(methods))}. Ranks in each fifth, and p:")
    chances = []
    for name in SPREADS:
        # The cells of an array are not independent, so each data set gives one, in turn.
        own = [row[name][k % row[name].size] for k, row in enumerate(found)]
        counts = np.bincount(np.multiply(own, N_BINS) // (N_RANKED + 1), minlength=N_BINS)
        chances.append(stats.chisquare(counts).pvalue)
        print(f"{name:16}{''.join(f'{n:4}' for n in counts)}  {chances[-1]:.2f}")
    return int(min(chances) < 0.01 / len(chances))


def timed_fit(likelihood, known, **options):
    start = time.process_time()
    fit = motes.fit(likelihood, prior=PRIOR, fixed=known, seed=1, **options, **QUIET)
    return fit, time.process_time() - start


def large():
    truth, known, likelihood = problem(24, 1)
    fit, seconds = timed_fit(likelihood, known, min_ess=400)
    table, true = fit.summary(), np.hstack([truth[name] for name in fit.posterior])
    held = ((table["2.5%"] < true) & (true < table["97.5%"])).sum()
    print(*fit.notes, *fit.warnings, sep="\n")
    show(f"{len(table)} unknowns, to an ESS of {table['ess_bulk'].min():.0f}", f"{seconds:.0f} s")
    show("95% intervals that hold the truth", f"{held} of {len(table)}")


def growth():
    def filtering(n_times):
        truth, known, likelihood = problem(8, 1, range(1, n_times + 1), waning=0.03)
        guided, nudges = likelihood.replace(filter="guided"), itertools.count(1)
        pars = truth | known
        return lambda: guided(pars | {"gamma": truth["gamma"] * (1 + 1e-3 * np.sin(next(nudges)))})

    def peak(n_times):
        tracemalloc.start()
        filtering(n_times)()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    slower = in_turns(timed(filtering(2000)), timed(filtering(200), 10), 11)
    figure = f"{slower:.1f}, {peak(2000) / peak(200):.1f}"
    show("Time and memory at ten times the observations", figure, "must 12, aim 10")


def samplers():
    """Importance correction runs NUTS on the Gaussian likelihood, and then weighs each draw."""
    _, known, likelihood = problem(8, 1)
    fit, seconds = timed_fit(likelihood, known, min_ess=400)
    show("delayed: effective draws a second", f"{fit.summary()['ess_bulk'].min() / seconds:.1f}")
    rough, seconds = timed_fit(likelihood.replace(filter="gaussian"), known, min_ess=400)
    draws, guided = rough.posterior.stack(each=("chain", "draw")), fit.likelihood
    start = time.process_time()
    exact = [
        guided(known | {name: draws[name].values[..., k] for name in draws})
        for k in range(draws.sizes["each"])
    ]
    seconds += time.process_time() - start
    weights = np.exp(exact - rough.sample_stats["log_likelihood"].values.ravel())
    ess = rough.summary()["ess_bulk"].min() * weights.mean() ** 2 / np.square(weights).mean()
    show("Importance correction: effective draws a second", f"{ess / seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("what", choices=["calibration", "large", "growth", "samplers"])
    parser.add_argument("--data-sets", type=int, default=100)
    asked = parser.parse_args()
    sys.exit(
        calibration(asked.data_sets) if asked.what == "calibration" else globals()[asked.what]()
    )
