"""What a result says of its likelihood, and what it gives to cross-validation."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import motes
from support.fitting import LINEAR, LINEAR_PRIOR, Y, fit, linear

BRIEF = {"n_chains": 2, "n_warmup": 10, "n_draws": 10}


def collapses(result):
    return [warning for warning in result.warnings if "collapsed" in warning]


def test_a_fit_on_a_collapsed_filter_names_the_observation():
    options = {"prior": "drift ~ Normal(0, 0.01)", "method": "pmcmc", **BRIEF}
    outlier = np.where(np.arange(len(Y)) == 4, 40, Y)
    (warning,) = collapses(fit(linear(outlier, n_particles=50), **options))
    assert "time 5" in warning or "row 5" in warning
    assert not collapses(fit(linear(n_particles=50), **options))


def saved(result, folder):
    result.save(folder / "fit.nc")
    with xr.open_datatree(folder / "fit.nc") as tree:
        return tree.load()


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_deterministic_fit_saves_the_density_of_each_observation(by_hand, tmp_path):
    def compare(state, observation, pars):
        return np.nan_to_num(stats.norm.logpdf(observation["y"], state["x"]))

    data = {"a": {"time": [1, 2, 3], "y": [1, np.nan, 2]}, "b": {"time": [2], "y": [0.5]}}
    options = {"deterministic": True, "compare": compare if by_hand else None}
    likelihood = motes.likelihood(motes.parse(LINEAR), data, **options)
    method = "metropolis" if by_hand else "nuts"
    found = fit(likelihood, prior=LINEAR_PRIOR, per_group=["drift"], method=method, **BRIEF)
    tree, (x0, drift) = saved(found, tmp_path), (found.posterior[n] for n in ("x0", "drift"))
    terms = tree["log_likelihood"]["data"]
    assert terms["time"].values.tolist() == [1, 3, 2] and list(terms["group"]) == ["a", "a", "b"]
    expected = stats.norm.logpdf(0.5, 0.49 * x0 + 1.7 * drift.sel(group="b"))
    np.testing.assert_allclose(terms[..., 2], expected)
    np.testing.assert_allclose(terms.sum("observation"), found.sample_stats["log_likelihood"])
    assert "log_likelihood" not in tree["sample_stats"]
    assert by_hand or tree["sample_stats"]["diverging"].dtype == bool
    assert motes.load_fit(tmp_path / "fit.nc", compare=options["compare"]).sample_stats.identical(
        found.sample_stats
    )


def test_a_filters_terms_are_not_offered_for_leaving_out(tmp_path):
    assert "log_likelihood" not in saved(
        fit(linear(n_particles=8), prior=LINEAR_PRIOR, **BRIEF), tmp_path
    )
