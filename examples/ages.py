"""An epidemic in eight age groups, each with its own susceptibility, fitted with no settings.

So much is observed each day that the usual particle filter would need thousands of particles.
motes measures that, and takes the guided filter, which needs few. The posterior is that of the
stochastic model itself, with no approximation.
"""

import sys

import numpy as np

import motes

MODEL = """
dim(N, susceptibility, S, E, I, onsets, cases) <- n_age
dim(contacts, exposure) <- c(n_age, n_age)

initial(S[]) <- N[i]
initial(E[]) <- 30
initial(I[]) <- 30
initial(onsets[], zero_every = "data") <- 0

exposure[, ] <- contacts[i, j] * I[j] / N[j]
flow(S[], E[]) <- 0.1 * susceptibility[i] * sum(exposure[i, ])
flow(E[], I[], count = onsets[]) <- 0.4
flow(I[], NULL) <- 0.25

cases <- data()
cases[] ~ Poisson(reporting * onsets[i] + 0.1)

n_age <- parameter(type = "integer")
N <- parameter()
contacts <- parameter()
susceptibility <- parameter()
reporting <- parameter()
"""
PRIOR = """
susceptibility[] ~ LogNormal(0, 0.3)
reporting ~ Beta(4, 6)
"""
AGES = ["0-9", "10-19", "20-29", "30-39", "40-49", "50-59", "60-69", "70+"]
APART = np.abs(np.subtract.outer(range(8), range(8)))
KNOWN = {"N": [80_000] * 8, "contacts": 0.3 + 2 * np.exp(-APART)}
TRUTH = {"susceptibility": [0.6, 0.8, 1.2, 1.2, 1.1, 1.0, 1.1, 1.4], "reporting": 0.4}

QUICK = {"n_draws": 30, "n_warmup": 30, "n_chains": 1, "n_workers": 1}


def main(quick):
    model, run = motes.parse(MODEL, name="ages"), {"coords": {"n_age": AGES}}
    days = range(1, 21 if quick else 81)
    data = motes.simulate(model, TRUTH | KNOWN, days, observe=True, seed=1, **run)[["cases"]]

    likelihood = motes.likelihood(model, data, **run)
    size = QUICK if quick else {"min_ess": 400}
    fit = motes.fit(likelihood, prior=PRIOR, fixed=KNOWN, seed=2, **size)
    print(fit.summary().assign(truth=np.hstack(list(TRUTH.values()))).round(3).to_string())
    fit.plot().savefig("ages.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
