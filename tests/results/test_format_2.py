"""Files of format 2, which holds the options that format 1 lacked. They were made by this file."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import motes

KEPT = Path(__file__).parent / "formats"
MODEL = """
dim(ill, onsets, cases) <- n
n <- parameter(type = "integer")
initial(ill[]) <- 200
initial(onsets[], zero_every = "data") <- 0
flow(NULL, ill[], count = onsets[]) <- rate * ill[i]
flow(ill[], NULL) <- 0.2
rate <- parameter(min = 0)
cases <- data()
cases[] ~ Poisson(onsets[i] + 1)
"""
DATA = {"time": [1, 2, 3], "cases": [[58, 66], [71, 60], [70, 79]]}
QUIET = {"n_workers": 1, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::motes.MotesWarning")


def likelihood(**options):
    return motes.likelihood(motes.parse(MODEL), DATA, coords={"n": ["young", "old"]}, **options)


def guided_fit(**options):
    options = {"n_chains": 1, "n_warmup": 20, "n_draws": 10, "seed": 1, **QUIET, **options}
    return motes.fit(likelihood(filter="guided"), prior="rate ~ Gamma(3, 10)", **options)


def test_a_guided_fit_loads_forecasts_and_extends():
    fit = motes.load_fit(KEPT / "fit-2.nc")
    with xr.open_dataset(KEPT / "fit-2.nc", group="posterior", engine="h5netcdf") as stored:
        assert stored.equals(fit.posterior)
    assert (fit.method, fit.likelihood.filter) == ("delayed", "guided")
    assert (fit.forecast([4], n_draws=2)["ill"].sel(n="old") > 100).all()
    assert fit.extend(2, **QUIET).posterior.isel(draw=slice(10)).equals(fit.posterior)


def test_an_estimate_keeps_its_dynamics():
    best = motes.load_fit(KEPT / "estimate-2.nc")
    assert best.likelihood.exact
    assert likelihood(dynamics="ode")(best.estimate) == pytest.approx(best.log_likelihood)


def test_a_checkpoint_resumes_after_the_draws_that_it_holds(tmp_path):
    shutil.copy(KEPT / "fit-2.checkpoint", path := tmp_path / "run")
    longer = guided_fit(checkpoint=path, n_draws=12, seed=None)
    assert longer.seed == 1 and longer.posterior.sizes["draw"] == 12
    kept = motes.load_fit(KEPT / "fit-2.nc").posterior["rate"]
    np.testing.assert_array_equal(longer.posterior["rate"][:, :10], kept)


if __name__ == "__main__":
    guided_fit(checkpoint=KEPT / "fit-2.checkpoint").save(KEPT / "fit-2.nc")
    best = motes.fit(likelihood(dynamics="ode"), start={"rate": 0.2}, seed=1, **QUIET)
    best.save(KEPT / "estimate-2.nc")
