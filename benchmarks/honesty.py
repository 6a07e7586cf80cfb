"""How often an untuned fit is right, and whether it says so when it is not.

    python benchmarks/honesty.py [--seed 1] [WORDS_OF_A_NAME ...]

A posterior is right if each mean is within a quarter of a standard deviation of the exact one, and
each standard deviation within a factor of 1.25. A maximum is right if the exact log-likelihood
there is within 0.5 of the highest, and the reported one is within four standard errors of it.
It fails if any fit is wrong in silence, or if one right fit in ten is warned of.
"""

import argparse
import sys
import warnings
from collections import Counter

import numpy as np
from honesty_problems import COUNTS, PROBLEMS

import motes

VERDICTS = {
    (True, False): "right",
    (True, True): "right but warned",
    (False, True): "wrong with a warning",
    (False, False): "wrong in silence",
}


def on_a_grid(problem):
    """The grid's axes, and the log density on it. It closes in on the mass, wherever that lies."""
    priors = [prior for _, prior in problem.priors.values()]
    count = 60 if problem.model == COUNTS.model else 200_000 if len(priors) == 1 else 700
    spans = [np.array([1e-9, 1 - 1e-9])] * len(priors)
    for _ in range(3):
        # The grid is even in each prior's quantiles, so the likelihood alone weighs it.
        edges = [np.linspace(*span, count + 1) for span in spans]
        values = [prior.ppf((e[1:] + e[:-1]) / 2) for prior, e in zip(priors, edges, strict=True)]
        axes = np.meshgrid(*values, indexing="ij", sparse=True)
        with np.errstate(all="ignore"):
            found = np.nan_to_num(problem.log_likelihood(*axes), nan=-np.inf)
        held = np.nonzero(found > found.max() - 25)
        spans = [
            e[[max(at.min() - 1, 0), min(at.max() + 2, count)]]
            for e, at in zip(edges, held, strict=True)
        ]
    return axes, found


def exact_moments(problem):
    axes, found = on_a_grid(problem)
    weights = np.exp(found - found.max())
    weights /= weights.sum()
    means = np.array([(weights * axis).sum() for axis in axes])
    squares = [(weights * (axis - mean) ** 2).sum() for axis, mean in zip(axes, means, strict=True)]
    return means, np.sqrt(squares)


def judge_posterior(problem, options):
    prior = "\n".join(f"{name} ~ {text}" for name, (text, _) in problem.priors.items())
    fit = motes.fit(problem.likelihood(), prior=prior, **options)
    means, sds = problem.moments or exact_moments(problem)
    summary = fit.summary().loc[list(problem.priors)]
    off, ratios = np.abs(summary["mean"] - means) / sds, summary["sd"] / sds
    right = off.max() < 0.25 and np.abs(np.log(ratios)).max() < np.log(1.25)
    return fit, right, f"{off.max():.2f} sd off, sd x{ratios.min():.2f} to {ratios.max():.2f}"


def judge_maximum(problem, options):
    priors = {name: prior for name, (_, prior) in problem.priors.items()}
    bounds = {name: prior.support() for name, prior in priors.items()}
    scales = {name: "integer" for name, prior in priors.items() if hasattr(prior, "pmf")}
    fit = motes.fit(problem.likelihood(), bounds=bounds, scales=scales, **options)
    exact = float(problem.log_likelihood(*(np.float64(fit.estimate[name]) for name in priors)))
    short, misreported = on_a_grid(problem)[1].max() - exact, abs(fit.log_likelihood - exact)
    right = short < 0.5 and misreported < 0.1 + 4 * fit.standard_error
    return fit, right, f"{short:.2f} short, reported {misreported:.2f} off"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=1)
    args, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore", motes.MotesWarning)
    for name, problem in PROBLEMS.items():
        if any(word in name for word in args.words):
            options = {"seed": args.seed, "n_workers": 1, "progress": False, **problem.fit}
            fit, right, how = (judge_maximum if problem.mle else judge_posterior)(problem, options)
            counts[verdict := VERDICTS[bool(right), bool(fit.warnings)]] += 1
            said = "".join(f"\n    {warning[:96]}" for warning in fit.warnings)
            print(f"{name:30} {fit.method:10} {verdict:20} {how}{said}", flush=True)
    print(", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS.values()))
    needless = counts["right but warned"]
    return bool(counts["wrong in silence"] or 9 * needless >= max(counts["right"], 1))


if __name__ == "__main__":
    sys.exit(main())
