"""SMC², ABC and tempering, against posteriors that are known exactly."""

import numpy as np
import pytest
from scipy import stats

import motes
from support import drifting
from support.drifting import QUIETLY

Y = drifting.series(12, x0=3)
PRIOR = "drift ~ Normal(0, 2)\nx0 ~ Normal(0, 2)"


def exact_posterior(y, sigma):
    """The means and standard deviations of (drift, x0), and the log evidence."""
    design, covariance = drifting.linear_form(len(y), sigma)
    marginal = covariance + 4 * design @ design.T
    gain = 4 * np.linalg.solve(marginal, design).T
    sds = np.sqrt(np.diag(4 * (np.eye(2) - gain @ design)))
    return gain @ y, sds, stats.multivariate_normal.logpdf(y, cov=marginal)


def assert_exact(fit, sigma):
    means, sds, _ = exact_posterior(Y, sigma)
    draws = np.array([fit.posterior[name].values.ravel() for name in ("drift", "x0")])
    np.testing.assert_allclose((draws.mean(axis=1) - means) / sds, 0, atol=0.2)
    np.testing.assert_allclose(draws.std(axis=1), sds, rtol=0.12)


@pytest.mark.parametrize("sigma", [0, 0.7])
def test_smc2_recovers_the_posterior_and_the_evidence(sigma):
    lik = drifting.likelihood(Y, deterministic=not sigma)
    fit = motes.fit(lik, prior=PRIOR, method="smc2", n_draws=150, **QUIETLY)
    assert_exact(fit, sigma)
    assert 0 < fit.log_evidence_se < 0.2
    assert fit.log_evidence == pytest.approx(exact_posterior(Y, sigma)[2], abs=0.25)


def test_smc2_multiplies_the_evidence_of_groups_seen_at_different_times():
    data = {"all": drifting.table(Y), "few": drifting.table(Y[:5])}
    lik = motes.likelihood(motes.parse(drifting.TEXT), data, dt=1, deterministic=True)
    options = {"fixed": {"x0": 0}, "per_group": ["drift"], "n_draws": 60, **QUIETLY}
    fit = motes.fit(lik, prior="drift ~ Normal(0, 2)", method="smc2", **options)
    want = 0
    for y in (Y, Y[:5]):
        design, covariance = drifting.linear_form(len(y), 0)
        want += stats.multivariate_normal.logpdf(
            y, cov=covariance + 4 * np.outer(*design.T[[0, 0]])
        )
    assert fit.log_evidence == pytest.approx(want, abs=0.35)


def test_smc2_takes_more_particles_when_its_filters_are_noisy():
    text = drifting.TEXT.replace("Normal(x, 1)", "Normal(x, 0.02)")
    lik = drifting.likelihood(0.3 * Y, text)
    options = {"n_draws": 40, "n_chains": 2, **QUIETLY}
    fit = motes.fit(lik, prior="drift ~ Normal(0, 1)", method="smc2", **options)
    (note,) = (note for note in fit.notes if "Each filter had" in note)
    assert int(note.split()[3]) > 100


def test_abc_recovers_the_posterior_from_sufficient_summaries():
    design, covariance = drifting.linear_form(len(Y))
    weighted = np.linalg.solve(covariance, design).T
    estimator = np.linalg.solve(weighted @ design, weighted)
    fit = motes.fit(
        drifting.likelihood(Y),
        prior=PRIOR,
        method="abc",
        summaries=lambda data: estimator @ data["y"],
        n_draws=600,
        **QUIETLY,
    )
    assert_exact(fit, 0.7)


@pytest.mark.parametrize(
    ("summaries", "words"),
    [(lambda data: data["y"].mean(), "np.nanmean"), (lambda data: "high", "must return numbers")],
)
def test_abc_explains_summaries_that_it_cannot_use(summaries, words):
    lik = drifting.likelihood([1, np.nan, 2])
    with pytest.raises(motes.FitError, match=words):
        motes.fit(lik, prior=PRIOR, method="abc", summaries=summaries, **QUIETLY)


@pytest.mark.parametrize("method", ["smc2", "abc"])
def test_a_prior_that_cannot_be_drawn_from_is_refused(method):
    with pytest.raises(motes.FitError, match="draws of the prior"):
        motes.fit(
            drifting.likelihood(Y),
            prior=lambda v: 0.0,
            start={"drift": 0},
            method=method,
            **QUIETLY,
        )


def test_tempering_recovers_the_posterior_through_a_particle_filter():
    lik = drifting.likelihood(Y, n_particles=30)
    sizes = {"n_chains": 2, "n_warmup": 400, "n_draws": 600}
    assert_exact(motes.fit(lik, prior=PRIOR, method="tempering", **sizes, **QUIETLY), 0.7)


def test_tempering_finds_both_modes_in_their_true_shares():
    text = "m <- parameter()\ninitial(x) <- 0\nupdate(x) <- m^2\ny <- data()\ny ~ Normal(x, 0.2)"
    fit = motes.fit(
        drifting.likelihood([4.0], text),
        prior="m ~ Normal(1, 2)",
        method="tempering",
        start={"m": 2},
        n_chains=1,
        n_draws=8000,
        **QUIETLY,
    )
    grid = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(grid, 1, 2) * stats.norm.pdf(4, grid**2, 0.2)
    draws = fit.posterior["m"].values
    assert (draws < 0).mean() == pytest.approx(density[:4000].sum() / density.sum(), abs=0.06)
    assert np.abs(draws).std() == pytest.approx(0.05, rel=0.15)
