"""Influenza in an English boarding school, 1978: a stochastic SIR fitted by particle MCMC.

Of 763 boys, these many were in bed on each of the 14 days from 22 January. The data are from
"Influenza in a boarding school", British Medical Journal, 4 March 1978, page 587.
"""

import sys
import time

import pandas as pd

import motes

IN_BED = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]

MODEL = """
initial(S) <- N - 1
initial(I) <- 1
update(S) <- S - fall_ill
update(I) <- I + fall_ill - get_up

fall_ill <- Binomial(S, 1 - exp(-beta * I / N * dt))
get_up <- Binomial(I, 1 - exp(-gamma * dt))

beta <- parameter()
gamma <- parameter()
kappa <- parameter()
N <- parameter(763)

in_bed <- data()
in_bed ~ NegativeBinomial(size = kappa, mu = I)
"""

PRIOR = """
beta ~ Gamma(shape = 4, rate = 2)
gamma ~ Gamma(shape = 2, rate = 4)
kappa ~ Gamma(shape = 3, rate = 0.2)
R0 <- beta / gamma
"""

QUICK = {"n_draws": 100, "n_warmup": 100, "n_chains": 2, "n_workers": 1}


def main(quick):
    started = time.perf_counter()
    data = {"date": pd.date_range("1978-01-22", periods=len(IN_BED)), "in_bed": IN_BED}
    likelihood = motes.likelihood(motes.parse(MODEL, name="flu1978"), data, dt=0.25)
    size = QUICK if quick else {"n_draws": 2000}
    fit = motes.fit(likelihood, prior=PRIOR, method="pmcmc", seed=1, **size)

    print(f"Fitted on the {fit.backend} backend in {time.perf_counter() - started:.1f} s.\n")
    print(fit)

    figure = fit.plot()
    figure.axes[0].set(title="Influenza in a boarding school, 1978", ylabel="boys in bed")
    figure.savefig("flu1978.png", dpi=110)
    print("\nThe fit over the data is in flu1978.png.")


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
