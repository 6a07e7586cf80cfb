"""Several regions in one fit, on a Dask cluster.

Each region has its own transmission rate, and all share the rate of recovery. The regions report
on different days. The cluster here is local; any other `Client` gives the same draws. It needs
the `dask` extra.
"""

import sys

import pandas as pd
from distributed import Client

import motes

MODEL = """
initial(S) <- N - 20
initial(I) <- 20
update(S) <- S - infections
update(I) <- I + infections - recoveries

infections <- Binomial(S, 1 - exp(-beta * I / N * dt))
recoveries <- Binomial(I, 1 - exp(-gamma * dt))

beta <- parameter(min = 0)
gamma <- parameter(min = 0)
N <- parameter()

in_hospital <- data()
in_hospital ~ NegativeBinomial(size = 30, mu = 0.05 * I + 0.1)
"""

PRIOR = """
beta ~ LogNormal(log(0.4), 0.4)
gamma ~ Gamma(shape = 8, rate = 40)
"""

START = "2024-01-01"
POPULATION = {"north": 20_000, "coast": 50_000, "hills": 8_000}
TRUE_BETA = {"north": 0.45, "coast": 0.35, "hills": 0.55}
REPORTS = {"north": "2D", "coast": "1D", "hills": "3D"}


def simulated_reports(model):
    """A table for each region."""
    tables = {}
    for seed, region in enumerate(POPULATION, 30):
        pars = {"beta": TRUE_BETA[region], "gamma": 0.2, "N": POPULATION[region]}
        dates = pd.date_range("2024-01-04", "2024-02-05", freq=REPORTS[region])
        run = motes.simulate(model, pars, dates, t0=START, dt=0.5, observe=True, seed=seed)
        tables[region] = pd.DataFrame({"date": dates, "in_hospital": run["in_hospital"][0]})
    return tables


def main(quick):
    model = motes.parse(MODEL, name="regions")
    data = simulated_reports(model)
    likelihood = motes.likelihood(model, data, t0=START, dt=0.5, n_particles=100)
    size = {"n_draws": 30, "n_warmup": 60, "n_chains": 2} if quick else {}

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        fit = motes.fit(
            likelihood,
            prior=PRIOR,
            per_group=["beta"],
            fixed={"N": POPULATION},
            seed=1,
            executor=client,
            **size,
        )
        dates = pd.date_range("2024-02-05", "2024-03-15")
        forecast = fit.forecast(dates, n_draws=20 if quick else 300, executor=client)

    print(fit)
    fit.plot(forecast=forecast).savefig("regions.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
