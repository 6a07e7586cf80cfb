"""Runs whose results are kept from version 0.1.0 (commit 7e70232).

That version wrote the files beside this one, by running it as a script. They are never rewritten.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import motes

HERE = Path(__file__).parent

EPIDEMIC = """
force <- beta * sum(I) / 2000 * GammaWhiteNoise(0.1) / dt
infections[] <- Binomial(S[i], 1 - exp(-force * dt))
recoveries[] <- Binomial(I[i], 1 - exp(-gamma * dt))
imports[] <- Poisson(0.2 * dt)
update(S[]) <- S[i] - infections[i]
update(I[]) <- I[i] + infections[i] + imports[i] - recoveries[i]
update(incidence) <- incidence + sum(infections)
update(level) <- 0.9 * level + Normal(0, 0.05) + Uniform(-0.01, 0.01)
initial(S[]) <- 990
initial(I[]) <- 5 + Poisson(5)
initial(incidence, zero_every = 1) <- 0
initial(level) <- Exponential(10)
dim(S, I, infections, recoveries, imports) <- 2
beta <- parameter(0.5)
gamma <- parameter(0.2)
cases <- data()
cases ~ NegativeBinomial(size = 20, mu = exp(level) * incidence + 0.1)
"""
CASES = {"time": np.arange(1.0, 9), "cases": [9, 16, np.nan, 27, 33, 49, 60, 74]}

DRIFT = """
initial(x) <- 0
update(x) <- a * x + drift + Normal(0, 0.5)
a <- parameter(0.5)
drift <- parameter(0)
y <- data()
y ~ Normal(x, 1)
"""
EAST = {"time": np.arange(1.0, 7), "y": [0.9, 1.4, 2.6, 1.7, 0.2, 1.1]}
WEST = {"time": np.arange(1.0, 7), "y": [0.1, -0.4, 0.6, 1.2, 0.3, -0.5]}
PLAIN = "drift ~ Normal(0, 1)\na ~ Uniform(0, 1)"
NESTED = """
mu ~ Normal(0, 1)
tau ~ Exponential(2)
drift | group ~ Normal(mu, tau)
most ~ Beta(2, 2)
a ~ Uniform(0, most)
"""


def numbers(backend):
    model, options = motes.parse(EPIDEMIC), {"dt": 0.25, "seed": 1978, "backend": backend}
    run = motes.simulate(model, {}, [1, 4, 8], n_particles=3, observe=True, **options)
    found = {name: run[name].values for name in run.data_vars}
    for share in (1, 0.5):
        likelihood = motes.likelihood(model, CASES, n_particles=50, resample_below=share, **options)
        found[f"values at {share}"] = [likelihood({"beta": beta}) for beta in (0.5, 0.5, 0.6)]
        result = likelihood.run({}, n_trajectories=2)
        found[f"terms at {share}"], found[f"ess at {share}"] = result.terms, result.ess
        found[f"paths at {share}"] = result.trajectories["I"].values
    groups = {"east": CASES, "west": CASES}
    found["groups"] = motes.likelihood(model, groups, n_particles=20, **options)({})
    return {name: np.asarray(value).tolist() for name, value in found.items()}


SAMPLER = {"n_chains": 1, "n_warmup": 20, "n_draws": 6}
SEARCH = {"start": {"drift": 0, "a": 0.5}, "bounds": {"a": (0, 1)}}
EXACT, FILTER = {"deterministic": True}, {"n_particles": 16}
FITS = {
    "nuts": (EXACT, {"prior": NESTED, "method": "nuts", **SAMPLER}),
    "metropolis": (EXACT, {"prior": PLAIN, "method": "metropolis", **SAMPLER}),
    "pmcmc": (FILTER, {"prior": NESTED, "method": "pmcmc", **SAMPLER}),
    "untuned": ({}, {"prior": PLAIN, **SAMPLER}),
    "tempering": (EXACT, {"prior": PLAIN, "method": "tempering", **SAMPLER}),
    "smc2": (FILTER, {"prior": PLAIN, "method": "smc2", "n_draws": 20, "n_chains": 1}),
    "if2": (FILTER, {**SEARCH, "method": "if2", "n_starts": 2, "n_iterations": 30}),
    "optimise": (EXACT, {**SEARCH, "method": "optimise", "n_starts": 2}),
}
SAVED = ("nuts", "untuned")


def fit(name, **changes):
    run, options = FITS[name]
    data = {"east": EAST, "west": WEST} if options.get("prior") == NESTED else EAST
    likelihood = motes.likelihood(motes.parse(DRIFT), data, backend="numpy", **run)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)
        return motes.fit(likelihood, **options | {"n_workers": 1, "progress": False} | changes)


def _stop_early(method):
    step, taken = method.step, []

    def stopping(*args):
        if len(taken) == 1:
            raise KeyboardInterrupt
        taken.append(True)
        return step(*args)

    method.step = stopping


def _write():
    kept = {"numbers": numbers("numpy"), "draws": {}}
    for name, (_, options) in FITS.items():
        if "n_warmup" not in options:
            _stop_early(motes.methods()[name])
        try:
            result = fit(name, seed=1978, checkpoint=HERE / f"{name}.checkpoint")
        except KeyboardInterrupt:
            continue
        if name in SAVED:
            result.save(HERE / f"{name}.nc")
        if "n_warmup" in options:
            # One more row shows the point at which the stored chain stands.
            longer = result.extend(1, n_workers=1, progress=False).posterior
            kept["draws"][name] = {key: longer[key].values.tolist() for key in longer.data_vars}
    (HERE / "results.json").write_text(json.dumps(kept) + "\n", encoding="utf-8")


if __name__ == "__main__":
    assert not (HERE / "results.json").exists(), "The released results are never rewritten."
    _write()
