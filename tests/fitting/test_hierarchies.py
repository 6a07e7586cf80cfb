"""Priors whose spreads or bounds are fitted, and the gradient of a prior."""

import numpy as np
import pytest
from scipy import stats

import motes
from motes._problem.job import Job
from motes._problem.pilot import reparametrised
from motes._problem.space import make_space
from motes._problem.starts import Starts
from motes._problem.target import Family, Target
from support.fitting import ARRAYS, assert_moments, assert_same_draws, blank, fit

SPREAD = "b ~ Beta(2, 2); c ~ Gamma(3, 4); "
PRIORS = [
    SPREAD + "v[] ~ Normal(b, c); a <- sum(v)",
    SPREAD + "v[] ~ LogNormal(b, c); a <- v[2]^2",
    SPREAD + "v[] ~ Cauchy(b, c); a ~ TruncatedNormal(v[1], c, 0, Inf)",
    SPREAD + "v[] ~ Gamma(shape = 1 / c^2, rate = b); a ~ Beta(b / c, (1 - b) / c)",
    SPREAD + "v[1] ~ Normal(0, 1); v[2:3] ~ Normal(v[i - 1], c); a <- if (b > 0.5) v[3] else -b",
    SPREAD + "v[] ~ Uniform(-c, 1 - b); a ~ TruncatedNormal(0, c, -Inf, v[3])",
    "b ~ Exponential(1); c ~ Normal(1, b); v[] ~ TruncatedNormal(0, 1, c, Inf); a <- min(b, c)",
]


@pytest.fixture(scope="module")
def likelihood():
    return blank([1.0, 2.0])


@pytest.fixture(params=PRIORS)
def spaces(request, likelihood):
    centred = make_space(likelihood, prior=request.param, fixed={"m": ARRAYS["m"]})
    sizes = {name: centred.layout.variables[name].cells.size for name in centred.layout.dependent}
    centring = {name: np.array([[0.3] * n, np.arange(n) + 1.0]) for name, n in sizes.items()}
    return centred, reparametrised(centred, centring)[0]


def derivatives(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in steps])


def test_the_density_changes_by_the_jacobian_of_the_change_alone(spaces):
    centred, space = spaces
    rows = np.random.default_rng(1).normal(size=(4, space.size))
    for x, in_a_batch in zip(rows, space.at_each(rows)[0], strict=True):
        volume = np.linalg.slogdet(derivatives(lambda z: centred.position(space.values(z)), x))[1]
        expected = centred.log_prior(centred.position(space.values(x))) + volume
        assert np.isfinite(expected) and space.log_prior(x) == pytest.approx(expected, abs=1e-5)
        assert in_a_batch == pytest.approx(space.log_prior(x))
        np.testing.assert_allclose(space.position(space.values(x)), x, atol=1e-8)
    draws = [one.values(one.draw(np.random.default_rng(1)))["v"] for one in spaces]
    np.testing.assert_allclose(*draws)


def test_the_gradient_is_derived_and_matches_differences(spaces, likelihood, monkeypatch):
    for space in spaces:
        monkeypatch.setattr(space, "at_each", None)
        target = Target(Family(Job(likelihood, space, Starts(space, ()), 1, None), (0,), None))
        x = space.draw(np.random.default_rng(2))
        expected = derivatives(lambda z: target(z).log_density, x)  # noqa: B023
        np.testing.assert_allclose(target(x, gradient=True).gradient, expected, 1e-5, 1e-6)


MEANS = """
b <- parameter(); error <- parameter()
initial(x) <- b; update(x) <- x
y <- data(); y ~ Normal(x, error)
"""
HIERARCHY = "mu ~ Normal(0, 5); tau ~ TruncatedNormal(0, 2, 0, Inf); b | group ~ Normal(mu, tau)"
Y = np.array([1.3, 0.2, -0.4, 0.9, 0.5])
SHORT = {"method": "metropolis", "n_chains": 1, "n_warmup": 10, "n_draws": 10}


@pytest.fixture(scope="module")
def groups():
    data = {f"g{k}": {"time": [1], "y": [y]} for k, y in enumerate(Y)}
    return motes.likelihood(motes.parse(MEANS), data)


def posterior_of_tau(error):
    tau = np.linspace(0.005, 8, 800)
    each = (stats.multivariate_normal(0 * Y, 25 + np.eye(5) * (t**2 + error**2)) for t in tau)
    weights = stats.norm(0, 2).pdf(tau) * [one.pdf(Y) for one in each]
    mean = np.average(np.log(tau), weights=weights)
    return mean, np.sqrt(np.average((np.log(tau) - mean) ** 2, weights=weights))


@pytest.mark.parametrize("error", [1, 0.4, 0.01])
def test_a_centred_prior_mixes_whether_the_data_are_weak_or_strong(error):
    model = motes.parse("""
    b <- parameter(); error <- parameter(); dim(b, x, y) <- 5
    initial(x[]) <- b[i]; update(x[]) <- x[i]
    y <- data(); y[] ~ Normal(x[i], error)
    """)
    likelihood = motes.likelihood(model, {"time": [1], "y": [Y]})
    options = {"method": "nuts", "n_chains": 1, "n_warmup": 300, "n_draws": 500}
    found = fit(
        likelihood, prior=HIERARCHY.replace(" | group", "[]"), fixed={"error": error}, **options
    )
    assert found.sample_stats["diverging"].sum() == 0 and found.summary()["ess_bulk"].min() > 100
    assert_moments(np.log(found.posterior["tau"]), *posterior_of_tau(error), within=0.3)


@pytest.mark.parametrize(("error", "changed"), [(1, True), (0.01, False)])
def test_groups_stay_centred_only_if_the_data_rule_out_a_small_spread(groups, error, changed):
    found = fit(groups, prior=HIERARCHY, fixed={"error": error}, **SHORT)
    assert any(note.startswith("Reparametrised b") for note in found.notes) == changed


def test_a_bound_that_is_fitted_gives_no_divergences():
    prior, options = "b ~ Uniform(0, 1); a ~ Uniform(0, 1 - b)", {"n_chains": 1, "n_warmup": 150}
    found = fit(blank([3.0]), prior=prior, fixed=ARRAYS, method="nuts", **options)
    assert found.sample_stats["diverging"].sum() == 0
    a = np.linspace(1e-4, 1, 5000)
    weights = -np.log(a) * stats.norm(a).pdf(3)
    mean = np.average(a, weights=weights)
    assert_moments(found.posterior["a"], mean, np.average((a - mean) ** 2, weights=weights) ** 0.5)


def test_it_starts_resumes_is_saved_and_extends_on_its_own_scale(groups, tmp_path):
    options = {"prior": HIERARCHY, "fixed": {"error": 1}, "start": {"b": Y, "tau": 0.5}, **SHORT}
    whole = fit(groups, **options)
    np.testing.assert_allclose(whole.warmup["b"][0, 0], Y)
    fit(groups, checkpoint=tmp_path / "run", **options | {"n_draws": 4}).save(tmp_path / "fit.nc")
    assert_same_draws(fit(groups, checkpoint=tmp_path / "run", **options), whole)
    with pytest.warns(motes.MotesWarning):
        longer = motes.load_fit(tmp_path / "fit.nc").extend(6, n_workers=1, progress=False)
    assert_same_draws(longer, whole)
    assert longer.notes == whole.notes


def test_the_users_own_proposal_is_for_the_parameters_as_written(groups):
    covariance = {"mu": 0.1, "tau": 0.1, "b": 0.1}
    found = fit(groups, prior=HIERARCHY, fixed={"error": 1}, covariance=covariance, **SHORT)
    assert not any("Reparametrised" in note for note in found.notes)
