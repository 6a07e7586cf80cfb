"""`help()` is enough to use a function. Run this file for a list of what is missing."""

import contextlib
import doctest
import functools
import importlib
import inspect
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import motes

TABLES = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "tables.py"))
SIR = """
infections <- Binomial(S, 1 - exp(-beta * I / 1000 * dt))
recoveries <- Binomial(I, 1 - exp(-gamma * dt))
update(S) <- S - infections
update(I) <- I + infections - recoveries
update(incidence) <- incidence + infections
initial(S) <- 990
initial(I) <- 10
initial(incidence, zero_every = 1) <- 0
beta <- parameter(0.5, min = 0)
gamma <- parameter(0.2, min = 0)
cases <- data()
cases ~ Poisson(incidence + 0.1)
"""


@functools.cache
def ready_made(name):
    """What an example may use without making it."""
    if name == "model":
        return motes.parse(SIR, name="sir")
    if name == "pars":
        return {"beta": 0.5, "gamma": 0.2}
    if name == "data":
        return {"time": list(range(1, 11)), "cases": [4, 7, 8, 12, 13, 19, 22, 31, 35, 44]}
    options = {"n_particles": 100, "seed": 1}
    likelihood = motes.likelihood(ready_made("model"), ready_made("data"), **options)
    if name == "likelihood":
        return likelihood
    options = {"seed": 1, "progress": False, "n_workers": 1}
    if name == "fit":
        prior = "beta ~ LogNormal(-0.7, 0.3)\ngamma ~ LogNormal(-1.6, 0.3)"
        counts = {"n_chains": 2, "n_warmup": 100, "n_draws": 100}
        return motes.fit(likelihood, prior=prior, method="pmcmc", **counts, **options)
    options |= (
        {"method": "optimise"} if name == "estimate" else {"method": name, "parameter": "beta"}
    )
    return motes.fit(likelihood.replace(deterministic=True), start=ready_made("pars"), **options)


def public(module):
    """Each function, class, method and property that a module offers, once, by its name."""
    found = {}
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isfunction(thing) or inspect.isclass(thing):
            found[name] = thing
        if inspect.isclass(thing):
            members = TABLES["members"](thing).items()
            found |= {f"{name}.{key}": one for key, one in members if one not in found.values()}
    return {f"{module.__name__}.{name}": thing for name, thing in found.items()}


FOR_USERS = public(motes)
EVERYTHING = FOR_USERS | {
    name: thing
    for module in TABLES["PLUGIN_MODULES"]
    for name, thing in public(importlib.import_module(f"motes.{module}")).items()
    if thing not in FOR_USERS.values()
}
WITH_EXAMPLES = [name for name, thing in EVERYTHING.items() if ">>>" in (thing.__doc__ or "")]


def arguments(function):
    """With each key of `**options: Unpack[Options]` in place of `options`."""
    for parameter in inspect.signature(function).parameters.values():
        if found := re.fullmatch(r"Unpack\[(\w+)\]", str(parameter.annotation)):
            yield from inspect.unwrap(function).__globals__[found[1]].__annotations__
        elif parameter.name not in ("self", "cls"):
            yield parameter.name


def lacks(name):
    thing = FOR_USERS[name]
    text = inspect.getdoc(thing) or ""
    if not text:
        return ["a docstring"]
    if not inspect.isroutine(thing):
        return []
    lacking = [a for a in arguments(thing) if not re.search(rf"(?m)^ +\**{a}: ", text)]
    if inspect.signature(thing).return_annotation != "None" and "Returns:" not in text:
        lacking.append("Returns:")
    return lacking if ">>>" in text else [*lacking, "an example"]


def test_help_is_enough_to_use_each_function():
    assert {name: lacking for name in FOR_USERS if (lacking := lacks(name))} == {}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_each_example_runs(name, tmp_path):
    text, report = inspect.getdoc(EVERYTHING[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"motes": motes, "np": np}, name, name, 0)
    code = "".join(line.source for line in example.examples)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with contextlib.chdir(tmp_path), warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)  # the fits are short
        for used in re.findall(
            r"(?<![.\w])(model|pars|data|likelihood|fit|estimate|profile)\b", code
        ):
            example.globs[used] = ready_made(used)
        failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)


if __name__ == "__main__":
    for name, thing in FOR_USERS.items():
        if lacking := lacks(name):
            print(inspect.getmodule(getattr(thing, "fget", thing)).__name__, name, lacking)
