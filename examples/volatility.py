"""Stochastic volatility: daily returns whose log-variance is a hidden autoregression.

Nothing here is a count or a compartment. The picture sets the inferred volatility beside the true
one, which the fit never saw.
"""

import sys

import motes

MODEL = """
initial(h) <- Normal(mu, sigma / sqrt(1 - phi^2))
update(h) <- Normal(mu + phi * (h - mu), sigma)
output(volatility) <- exp(h / 2)

mu <- parameter()
phi <- parameter(min = -1, max = 1)
sigma <- parameter(min = 0)

returns <- data()
returns ~ Normal(0, exp(h / 2))
"""

PRIOR = """
mu ~ Normal(0, 2)
phi ~ Beta(20, 1.5)
sigma ~ Exponential(mean = 0.3)
"""

QUICK = {"n_draws": 50, "n_warmup": 100, "n_chains": 2, "n_workers": 1}


def main(quick):
    model = motes.parse(MODEL, name="volatility")
    days = range(1, 61 if quick else 401)
    market = motes.simulate(model, {"mu": 0, "phi": 0.95, "sigma": 0.3}, days, observe=True, seed=1)

    likelihood = motes.likelihood(model, market[["returns"]], n_particles=100 if quick else None)
    size = QUICK if quick else {"n_draws": 2000}
    fit = motes.fit(likelihood, prior=PRIOR, seed=2, **size)
    print(fit)

    figure = fit.plot(variables=["returns", "volatility"])
    axes = figure.axes[1]
    axes.plot(days, market["volatility"].squeeze(), color="#d55e00", linewidth=1, label="truth")
    axes.legend(frameon=False)
    figure.savefig("volatility.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
