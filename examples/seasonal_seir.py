"""A measles-like SEIR with school terms, fitted by maximum likelihood.

People leave each compartment by competing risks, transmission follows a periodic spline and has
gamma noise, and about half of the cases are reported each week. The script simulates such reports,
climbs to the maximum by IF2 from scattered starts, and profiles R0 for a confidence interval.

    python seasonal_seir.py [--quick]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import motes

MODEL = """
# Time is in weeks.
R0 <- parameter()
amplitude <- parameter(min = 0)       # of the seasons, on the log scale
noise <- parameter(min = 0)           # in transmission
reporting <- parameter(min = 0, max = 1)
susceptible <- parameter(min = 0, max = 0.2)   # the share at the start
N <- parameter(500000)
turnover <- parameter(0.0006)         # births and deaths
onset <- parameter(0.9)
recovery <- parameter(1.4)
imported <- parameter(2)
terms <- parameter()
dim(terms) <- 6

season <- exp(amplitude * periodic_spline(time, 52, terms))
force <- R0 * recovery * season * (I + imported) / N * GammaWhiteNoise(noise) / dt

# Each row is a compartment, with two ways out: onwards, or by death.
size[1] <- S
size[2] <- E
size[3] <- I
rate[1, 1] <- force
rate[2, 1] <- onset
rate[3, 1] <- recovery
rate[, 2] <- turnover
exits[, ] <- EulerMultinomial(size[i], rate[i, ])
dim(size) <- 3
dim(rate, exits) <- c(3, 2)

initial(S) <- round(N * susceptible)
initial(E) <- 200
initial(I) <- 130
initial(recovered, zero_every = 1) <- 0
update(S) <- S + Poisson(turnover * N * dt) - sum(exits[1, ])
update(E) <- E + exits[1, 1] - sum(exits[2, ])
update(I) <- I + exits[2, 1] - sum(exits[3, ])
update(recovered) <- recovered + exits[3, 1]

cases <- data()
cases ~ NegativeBinomial(size = 50, mu = reporting * recovered + 0.1)
"""
TRUTH = {"R0": 15, "amplitude": 0.25, "noise": 0.05, "reporting": 0.5, "susceptible": 0.06}
FIXED = {"terms": [1.0, 0.6, 0.2, -1.6, -0.8, 0.6]}

quick = "--quick" in sys.argv
n_weeks, n_particles, n_starts = (30, 50, 2) if quick else (208, 1000, 8)
effort = {"n_iterations": 10} if quick else {}

model = motes.parse(MODEL, name="seasonal_seir")
weeks = np.arange(1, n_weeks + 1)
simulated = motes.simulate(model, TRUTH | FIXED, weeks, dt=0.25, observe=True, seed=1)
data = {"time": weeks, "cases": simulated["cases"].values[0]}
lik = motes.likelihood(model, data, dt=0.25, n_particles=n_particles)

rng = np.random.default_rng(1)
starts = [{name: x * rng.uniform(0.6, 1.6) for name, x in TRUTH.items()} for _ in range(n_starts)]
common = {"bounds": {"R0": (1, None)}, "fixed": FIXED, "seed": 1, **effort}
best = motes.fit(lik, method="if2", start=starts, **common)
print(best.summary().assign(truth=TRUTH))
print(f"log-likelihood {best.log_likelihood:.1f} ± {best.standard_error:.1f}")

profile = motes.fit(
    lik,
    method="profile",
    parameter="R0",
    start=best,
    n_starts=1,
    n_points=6 if quick else 24,
    **common,
)
low, high = profile.interval
print(f"R0 is {profile.estimate:.1f}, with a 95% interval from {low:.1f} to {high:.1f}")

figure, (series, climbs, curve) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
fitted = motes.simulate(
    model, best.estimate | FIXED, weeks, dt=0.25, n_particles=200, observe=True, seed=2
)
band = fitted["cases"].quantile([0.05, 0.95], "particle")
series.fill_between(weeks, *band, alpha=0.3, label="90% of simulations at the estimate")
series.plot(weeks, data["cases"], "k.", markersize=3, label="data")
series.set(xlabel="week", ylabel="reported cases")
series.legend(frameon=False)

climbs.plot(best.trace["R0"].T, linewidth=1)
climbs.axhline(TRUTH["R0"], color="black", linestyle=":")
climbs.set(xlabel="IF2 iteration", ylabel="R0")

curve.plot(profile.points["value"], profile.points["log_likelihood"], "k.")
curve.plot(profile.curve["value"], profile.curve["log_likelihood"])
curve.axvspan(low, high, alpha=0.15)
curve.axvline(TRUTH["R0"], color="black", linestyle=":")
curve.set(xlabel="R0 (dotted: the truth)", ylabel="profile log-likelihood")
figure.savefig("seasonal_seir.png", dpi=150)
