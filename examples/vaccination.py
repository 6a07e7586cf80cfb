"""Three age groups that mix by a contact matrix, and whom to vaccinate first.

The model is fitted to the first five weeks of an epidemic. Then the same 600 doses a day go to
children, who spread it most, or to the old, who suffer most. Scenarios share their random
numbers, so each draw gives its own count of the admissions that a campaign averts.
"""

import sys

import motes

MODEL = """
initial(S[]) <- N[i] - 10
initial(I[]) <- 10
initial(infected[], zero_every = 1) <- 0
initial(admitted) <- 0
update(S[]) <- S[i] - infections[i] - protected[i]
update(I[]) <- I[i] + infections[i] - recoveries[i]
update(infected[]) <- infected[i] + infections[i]
update(admitted) <- admitted + sum(admissions)

exposure[, ] <- contacts[i, j] * I[j] / N[j]
infections[] <- Binomial(S[i], 1 - exp(-beta * sum(exposure[i, ]) * dt))
recoveries[] <- Binomial(I[i], 1 - exp(-gamma * dt))
protected[] <- Binomial(S[i] - infections[i], 1 - exp(-efficacy * doses[i] / N[i] * dt))
admissions[] <- Binomial(infections[i], severity[i])

beta <- parameter(min = 0)
reporting <- parameter(min = 0, max = 1)
gamma <- parameter(0.2)
efficacy <- parameter(0.8)
N <- parameter()
contacts <- parameter()
severity <- parameter()
doses <- parameter()
dim(S, I, infected, infections, recoveries, protected, admissions) <- 3
dim(N, severity, doses, cases) <- 3
dim(contacts, exposure) <- c(3, 3)

cases <- data()
cases[] ~ Poisson(reporting * infected[i] + 0.1)
"""

AGES = ["children", "adults", "over 65"]
KNOWN = {
    "N": [20_000, 60_000, 20_000],
    "contacts": [
        [9.0, 4.5, 0.6],
        [1.5, 7.0, 0.9],
        [0.6, 2.7, 2.5],
    ],  # a day, of a row with a column
    "severity": [0.002, 0.01, 0.08],
    "doses": [0, 0, 0],
}
PRIOR = """
beta ~ Uniform(0.01, 0.06)
reporting ~ Beta(10, 20)
"""
SCENARIOS = {
    "no vaccine": {},
    "children first": {38: {"doses": [600, 0, 0]}},
    "over 65 first": {38: {"doses": [0, 0, 600]}},
}

QUICK = {"n_draws": 50, "n_warmup": 100, "n_chains": 2, "n_workers": 1}


def main(quick):
    model = motes.parse(MODEL, name="ages")
    truth = {"beta": 0.028, "reporting": 0.3, **KNOWN}
    data = motes.simulate(model, truth, range(1, 36), dt=0.5, observe=True, seed=1)[["cases"]]

    likelihood = motes.likelihood(model, data, dt=0.5, n_particles=100 if quick else None)
    size = QUICK if quick else {}
    fit = motes.fit(likelihood, prior=PRIOR, fixed=KNOWN, seed=2, **size)
    print(fit, end="\n\n")

    forecast = fit.forecast(range(35, 151), scenarios=SCENARIOS, n_draws=30 if quick else 400)
    admitted = forecast["admitted"].isel(time=-1)
    averted = admitted.sel(scenario="no vaccine") - admitted
    for scenario in list(SCENARIOS)[1:]:
        low, middle, high = averted.sel(scenario=scenario).quantile([0.025, 0.5, 0.975]).values
        print(f"{scenario}: {middle:.0f} admissions averted (95%: {low:.0f} to {high:.0f})")

    figure = fit.plot(variables=["cases", "admitted"], forecast=forecast)
    for axes, age in zip(figure.axes, AGES, strict=False):
        axes.set_title(f"cases: {age}")
    figure.savefig("vaccination.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
