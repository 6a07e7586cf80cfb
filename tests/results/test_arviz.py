"""A saved fit, in ArviZ itself."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from scipy import stats

import motes
from support.fitting import fit

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
# ArviZ writes a file on its first import of the day, and two test workers would collide there.
with FileLock(Path(tempfile.gettempdir()) / "motes-arviz.lock"):
    az = pytest.importorskip("arviz", minversion="0.23")
az.Numba.disable_numba()  # which takes longer to compile than these tests take to run

LINE = """
initial(x) <- a
update(x) <- x + b
a <- parameter()
b <- parameter()
y <- data()
y ~ Normal(x, 1)
"""
TIMES = np.arange(1.0, 21)
Y = 0.3 * TIMES + np.random.default_rng(1).normal(size=20)


@pytest.fixture(scope="module")
def nuts(tmp_path_factory):
    likelihood = motes.likelihood(motes.parse(LINE), {"time": TIMES, "y": Y})
    sizes = {"n_chains": 2, "n_warmup": 200, "n_draws": 500}
    found = fit(likelihood, prior="a ~ Normal(0, 2); b ~ Normal(0, 2)", method="nuts", **sizes)
    found.save(path := tmp_path_factory.mktemp("arviz") / "fit.nc")
    return found, az.from_netcdf(path)


@pytest.mark.parametrize("plot", ["plot_trace", "plot_pair", "plot_parallel"])
def test_the_plots_that_mark_divergences_work(nuts, plot):
    options = {"divergences": True} if plot == "plot_pair" else {}
    assert np.ravel(getattr(az, plot)(nuts[1], **options))[0].has_data()


def test_loo_and_waic_match_leaving_each_observation_out_exactly(nuts):
    design = np.column_stack([np.ones(20), TIMES])
    precision = np.linalg.inv(4 * design @ design.T + np.eye(20))
    variances = 1 / np.diag(precision)
    exact = stats.norm.logpdf(precision @ Y * variances, scale=np.sqrt(variances)).sum()
    loo, waic = az.loo(nuts[1]), az.waic(nuts[1])
    assert loo.n_data_points == waic.n_data_points == 20
    assert [loo.elpd_loo, waic.elpd_waic] == pytest.approx([exact, exact], abs=0.5)


def test_its_summary_agrees_with_ours(nuts):
    columns = ["mean", "sd", "r_hat", "ess_bulk"]
    theirs = az.summary(nuts[1], round_to="none")[columns]
    np.testing.assert_allclose(theirs, nuts[0].summary()[columns], rtol=1e-3)


def test_a_particle_filters_fit_of_format_1_offers_no_pointwise_values_once_saved_again(tmp_path):
    released = motes.load_fit(Path(__file__).parent / "formats" / "fit-1.nc")
    assert "log_likelihood" in released.sample_stats
    released.save(tmp_path / "fit.nc")
    with pytest.raises(TypeError, match="log likelihood not found"):
        az.loo(az.from_netcdf(tmp_path / "fit.nc"))
