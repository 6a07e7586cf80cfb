"""Rt in real time, in the manner of EpiNow2: a renewal equation whose Rt drifts.

Infections become cases after a delay, fewer cases are dated at weekends, and the last days' counts
are still incomplete. The picture sets the inferred Rt beside the true one, which the fit never saw.
"""

import sys

import numpy as np
import pandas as pd

import motes

MODEL = """
initial(log_R) <- log(R0)
update(log_R) <- Normal(log_R, drift)
output(Rt) <- exp(log_R)

generation[] <- gamma_weights(4, 2, first = 1)
to_case[] <- lognormal_weights(4, 2)
dim(generation, to_case) <- 12

# Before the first day, infections grew at the rate that R0 implies for this generation interval.
seeds <- I0 * exp((R0^(1 / 4) - 1) * time)
infections <- exp(log_R) * convolve(infections, generation, first = 1, default = seeds)
initial(expected) <- 0
update(expected) <- convolve(infections, to_case, default = seeds)

relative[] <- exp(weekday[i])
share <- 7 * relative[(time - 1) %% 7 + 1] / sum(relative)
dim(weekday, relative) <- 7

R0 <- parameter(min = 0)
I0 <- parameter(min = 0)
drift <- parameter(min = 0)
size <- parameter(min = 0)
weekday <- parameter()

complete <- data()  # the share of a day's cases that has been reported by now
cases <- data()
cases ~ NegativeBinomial(size = size, mu = expected * share * complete)
"""

PRIOR = """
R0 ~ LogNormal(0, 0.4)
I0 ~ LogNormal(4, 1.5)
drift ~ LogNormal(-3.2, 0.6)
size ~ LogNormal(4, 1)
weekday[] ~ Normal(0, 0.3)
"""

WEEKDAY = [0.3, 0.15, 0.1, 0.05, 0, -0.25, -0.35]
TRUTH = {"R0": 1.3, "I0": 100, "drift": 0.05, "size": 100, "weekday": WEEKDAY}
START = "2031-01-05"
QUICK = {"n_draws": 50, "n_warmup": 100, "n_chains": 2, "n_workers": 1}


def simulate(model, n_days, seed):
    """The data as they stand on the last day, and the true Rt."""
    dates = pd.date_range(START, periods=n_days + 1)[1:]
    complete = 1 - np.exp(-np.arange(n_days, 0, -1) / 2)
    run = motes.simulate(model, TRUTH, dates, t0=START, observe={"complete": complete}, seed=seed)
    return {"date": dates, "cases": run["cases"][0].values, "complete": complete}, run["Rt"][0]


def main(quick):
    model = motes.parse(MODEL, name="renewal")
    data, true_rt = simulate(model, 28 if quick else 70, seed=6)
    likelihood = motes.likelihood(model, data, t0=START, n_particles=50 if quick else None)
    fit = motes.fit(likelihood, prior=PRIOR, seed=1, **QUICK if quick else {"min_ess": 200})
    print(fit)

    n_draws = 20 if quick else 200
    paths = fit.trajectories(variables=["Rt", "expected"], n_draws=n_draws)
    low, middle, high = paths["Rt"].quantile([0.025, 0.5, 0.975], "draw").values
    inside = ((low <= true_rt.values) & (true_rt.values <= high)).mean()
    print(f"\nThe 95% interval holds the true Rt on {inside:.0%} of days.")
    print(f"The median is out by {np.abs(middle - true_rt.values).mean():.3f} on average.")
    print(f"Today Rt is {middle[-1]:.2f} ({low[-1]:.2f} to {high[-1]:.2f}).")

    ahead = pd.date_range(data["date"][-1], periods=15)
    forecast = fit.forecast(ahead, given={"complete": 1}, n_draws=n_draws)
    nowcast = forecast["cases"].isel(time=0).median().item()
    print(f"Today has {data['cases'][-1]:.0f} cases so far, and will end with about {nowcast:.0f}.")

    figure = fit.plot(variables=["cases", "Rt"], forecast=forecast)
    figure.axes[1].plot(data["date"], true_rt, color=".1", linewidth=1, label="truth")
    figure.axes[1].legend(frameon=False)
    figure.savefig("renewal.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
