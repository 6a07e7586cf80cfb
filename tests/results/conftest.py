import warnings

import pandas as pd
import pytest
from matplotlib import pyplot

import motes
from support.results import Y, autoregression


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def results():
    """A small real result of each kind, on dated data. The fit has groups."""
    dates = pd.date_range("2024-03-01", periods=len(Y))
    east, west = {"date": dates, "y": Y}, {"date": dates[1::2], "y": -Y[1::2]}
    quiet = {"seed": 1, "n_workers": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", motes.MotesWarning)
        fit = motes.fit(
            autoregression({"east": east, "west": west}),
            prior="drift ~ Normal(0, 1)\na ~ Uniform(0, 1)",
            per_group=["drift"],
            **{"n_draws": 40, "n_warmup": 40, "n_chains": 2, **quiet},
        )
        search = {"start": {"drift": 0, "a": 0.5}, "bounds": {"a": (0, 1)}, **quiet}
        best = motes.fit(autoregression(east), method="if2", n_starts=3, **search)
        profile = motes.fit(
            autoregression(east, deterministic=True, n_particles=None),
            method="profile",
            parameter="drift",
            **search,
        )
    return {"fit": fit, "estimate": best, "profile": profile}


@pytest.fixture(params=["fit", "estimate", "profile"])
def result(request, results):
    return results[request.param]
