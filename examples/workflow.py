"""The classic workflow: simulate an SIR epidemic, filter, fit, check and forecast.

Then the same model with each draw replaced by its mean. That has an exact likelihood with
gradients, so NUTS can fit it. It credits all of the noise to reporting and none to the epidemic,
and so is surer of the parameters than it has a right to be.
"""

import sys

import motes

MODEL = """
initial(S) <- N - I0
initial(I) <- I0
initial(infected, zero_every = 1) <- 0
update(S) <- S - infections
update(I) <- I + infections - recoveries
update(infected) <- infected + infections

infections <- Binomial(S, 1 - exp(-beta * I / N * dt))
recoveries <- Binomial(I, 1 - exp(-gamma * dt))

beta <- parameter(min = 0)
gamma <- parameter(min = 0)
N <- parameter(5000)
I0 <- parameter(10)

cases <- data()
cases ~ Poisson(0.5 * infected + 0.1)
"""

PRIOR = """
beta ~ Gamma(shape = 3, rate = 8)
gamma ~ Gamma(shape = 10, rate = 50)
R0 <- beta / gamma
"""

TRUTH = {"beta": 0.4, "gamma": 0.2}

QUICK = {"n_draws": 50, "n_warmup": 100, "n_chains": 2, "n_workers": 1}


def main(quick):
    model = motes.parse(MODEL, name="sir")
    outbreak = motes.simulate(model, TRUTH, range(1, 31), dt=0.25, observe=True, seed=1)
    data = outbreak[["cases"]]

    likelihood = motes.likelihood(model, data, dt=0.25, n_particles=200, seed=2)
    at_truth = likelihood.replicate(TRUTH, 20)
    print(f"At the truth: {at_truth.log_likelihood:.2f} ± {at_truth.standard_error:.2f}\n")

    size = QUICK if quick else {}
    fit = motes.fit(likelihood, prior=PRIOR, method="pmcmc", seed=3, **size)
    print(fit, end="\n\n")

    forecast = fit.forecast(range(30, 61), n_draws=30 if quick else 500)
    to_come = forecast["cases"].sel(time=slice(31, None)).sum("time")
    low, middle, high = to_come.quantile([0.025, 0.5, 0.975]).values
    print(f"Cases in the next 30 days: {middle:.0f} (95% between {low:.0f} and {high:.0f})\n")
    fit.plot(variables=["cases", "S"], forecast=forecast).savefig("workflow.png", dpi=110)
    if not quick:
        fit.report("workflow.html", forecast=forecast)

    twin = motes.likelihood(model, data, dt=0.25, deterministic=True)
    print(motes.fit(twin, prior=PRIOR, method="nuts", seed=4, **size))


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
