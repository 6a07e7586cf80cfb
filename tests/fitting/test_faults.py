"""A bug in the user's own function is never swallowed."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import motes
from support.fitting import fit

MODEL = "mu <- parameter()\ninitial(x) <- mu\nupdate(x) <- x"
DATA = {"time": [1, 2, 3], "y": [0.4, 0.9, 0.5]}
BRIEF = {"method": "metropolis", "n_chains": 2, "n_warmup": 15, "n_draws": 15}


class Bug:
    def __init__(self):
        self.count = 0

    def strike(self, mu):
        if mu > 0:
            self.count += 1
            stats.multivariate_normal([0, 0], [[1, 2], [2, 1]])


def likelihood(check=lambda mu: None, model=MODEL, **options):
    def compare(state, observation, pars):
        check(pars["mu"])
        return -0.5 * (observation["y"] - state["x"]) ** 2

    return motes.likelihood(motes.parse(model), DATA, compare=compare, backend="numpy", **options)


def raised(result):
    return [warning for warning in result.warnings if warning.startswith("Your code")]


@pytest.mark.parametrize("where", ["compare", "transform", "prior"])
def test_the_warning_has_the_text_the_place_and_the_count(where):
    bug, options = Bug(), {"prior": "mu ~ Normal(0, 1)", "start": {"mu": -1}, **BRIEF}
    if where == "transform":
        options["transform"] = lambda values: bug.strike(values["mu"]) or {}
    if where == "prior":
        options["prior"] = lambda values: bug.strike(values["mu"]) or -(values["mu"] ** 2)
    run = likelihood(bug.strike) if where == "compare" else likelihood()
    with pytest.warns(motes.MotesWarning) as given:
        found = motes.fit(run, seed=1, n_workers=1, progress=False, **options)
    (warning,) = raised(found)
    line = Bug.strike.__code__.co_firstlineno + 3
    assert f"ValueError in strike (test_faults.py, line {line})" in warning
    assert "positive semidefinite" in warning and warning in [str(one.message) for one in given]
    count = int(re.search(r"([\d,]+) times", warning)[1].replace(",", ""))
    assert 0.9 * bug.count <= count <= bug.count  # the choice of a method may try it too


def test_the_count_outlasts_executors_checkpoints_and_extension(tmp_path):
    run, options = likelihood(Bug().strike), {"prior": "mu ~ Normal(0, 1)", **BRIEF}
    whole = raised(fit(run, **options))
    short = fit(run, checkpoint=tmp_path / "run", **options | {"n_draws": 5})
    with ThreadPoolExecutor(2) as pool:
        assert raised(fit(run, checkpoint=tmp_path / "run", executor=pool, **options)) == whole
    with pytest.warns(motes.MotesWarning):
        assert raised(short.extend(10, n_workers=1, progress=False)) == whole != raised(short)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "optimise", "start": {"mu": -1}, "n_starts": 1},
        {"method": "if2", "start": {"mu": -0.01}, "n_starts": 1, "n_iterations": 3},
        {"method": "smc2", "prior": "mu ~ Normal(0, 1)", "n_draws": 20, "n_chains": 1},
    ],
    ids=lambda options: options["method"],
)
def test_other_methods_warn_too(options):
    noise, bug = " + Normal(0, 0.1)" * (options["method"] != "optimise"), Bug()
    model = motes.parse(f"{MODEL}{noise}\ny <- data()\ny ~ Normal(x, 1)")
    run = motes.likelihood(model, DATA, n_particles=16, backend="numpy")
    found = fit(run, transform=lambda values: bug.strike(values["mu"]) or {}, **options)
    assert len(raised(found)) == 1


def test_values_that_are_declared_impossible_give_no_warning():
    def refuse(mu):
        if mu > 0:
            raise motes.SimulationError("mu is too high")

    assert not raised(fit(likelihood(refuse), prior="mu ~ Normal(0, 1)", **BRIEF))
    prior = {"prior": lambda values: 0 if abs(values["mu"]) < 1 else -np.inf, "start": {"mu": 0}}
    assert not raised(fit(likelihood(), **prior, **BRIEF))


def test_code_that_takes_only_whole_counts_gives_no_warning():
    def compare(state, observation, pars):
        if (state["x"] % 1).any():
            raise ValueError("counts are whole")
        return stats.norm.logpdf(observation["y"], state["x"])

    model = motes.parse("mu <- parameter()\ninitial(x) <- 0\nupdate(x) <- Poisson(mu)")
    run = motes.likelihood(model, DATA, compare=compare, n_particles=16, backend="numpy")
    assert not raised(fit(run, prior="mu ~ Exponential(1)", n_chains=1, n_warmup=5, n_draws=5))
