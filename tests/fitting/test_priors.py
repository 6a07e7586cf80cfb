import pickle
import random

import numpy as np
import pytest
from scipy import stats

import motes
from motes._problem.space import make_space, restore_space
from motes._problem.starts import Starts
from support.fitting import ARRAYS, assert_moments, blank, fit


@pytest.fixture(scope="module")
def likelihood():
    return blank()


@pytest.fixture
def space_of(likelihood):
    def make(prior, fitted="", **options):
        fixed = {name: value for name, value in ARRAYS.items() if name not in fitted}
        return make_space(
            likelihood, prior=prior, fixed=fixed | options.pop("fixed", {}), **options
        )

    return make


def draws_of(space, count=1500):
    rng = np.random.default_rng(1)
    return space.values([[space.draw(rng) for _ in range(count)]])


def natural_density(space, **values):
    x = space.position(values)
    return space.log_prior(x) - space.log_jacobian(x)


CONTINUOUS = {
    "Normal(1, 2)": stats.norm(1, 2),
    "Exponential(mean = 0.3)": stats.expon(scale=0.3),
    "Exponential(4)": stats.expon(scale=0.25),
    "Gamma(shape = 4, rate = 2)": stats.gamma(4, scale=0.5),
    "Beta(2, 5)": stats.beta(2, 5),
    "Uniform(0.4, 0.45)": stats.uniform(0.4, 0.05),
    "LogNormal(-1, 0.5)": stats.lognorm(0.5, scale=np.exp(-1)),
    "Cauchy(0, 2)": stats.cauchy(0, 2),
    "Weibull(2, 3)": stats.weibull_min(2, scale=3),
    "TruncatedNormal(0, 1, -Inf, 0.5)": stats.truncnorm(-np.inf, 0.5),
}


@pytest.mark.parametrize("written", CONTINUOUS)
def test_a_written_prior_has_scipys_density_support_and_draws(space_of, written):
    space, reference = space_of(f"a ~ {written}"), CONTINUOUS[written]
    np.testing.assert_allclose([space.low[0], space.high[0]], reference.support())
    for value in reference.ppf([0.01, 0.4, 0.99]):
        assert natural_density(space, a=value) == pytest.approx(reference.logpdf(value))
    assert stats.kstest(draws_of(space, 300)["a"][0], reference.cdf).pvalue > 0.001


@pytest.mark.parametrize("prior", ["Beta(2, 5)", "Gamma(3, 1)", "TruncatedNormal(0, 1, -Inf, 1)"])
def test_the_density_on_the_unbounded_scale_integrates_to_one(space_of, prior):
    space, grid = space_of(f"a ~ {prior}"), np.linspace(-20, 8, 600)
    density = np.exp([space.log_prior(np.array([x])) for x in grid])
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-6)


def test_arrays_hierarchies_and_derived_values_come_in_any_order(space_of):
    prior = """
    a <- sum(v) / length(v) + m[2, 3]
    m[1, ] ~ Normal(v[j], 1)
    m[2, ] <- m[1, j] * 2
    v[1] ~ Normal(mu, spread)
    v[2:3] ~ Normal(v[i - 1], spread)
    spread ~ Exponential(rate)
    mu ~ Normal(0, 1)
    """
    space = space_of(prior, "vm", fixed={"rate": 2})
    v, first = np.array([0.3, -0.2, 0.9]), np.array([1.0, 0.0, -1.0])
    given = {"mu": 0.1, "spread": 0.7, "v": v, "m": [first, first]}
    expected = stats.norm.logpdf(0.1) + stats.expon(scale=0.5).logpdf(0.7)
    expected += stats.norm([0.1, *v[:2]], 0.7).logpdf(v).sum() + stats.norm(v).logpdf(first).sum()
    assert natural_density(space, **given) == pytest.approx(expected)
    pars = space.pars(space.values(space.position(given)))
    assert set(pars) == {"a", "v", "m"}
    np.testing.assert_allclose(pars["m"], [first, 2 * first])
    assert pars["a"] == pytest.approx(v.mean() - 2)
    assert space.labels[-3:] == ("m[1, 1]", "m[1, 2]", "m[1, 3]")
    assert [block.groups for block in space.blocks] == [None, ()]


def test_a_random_walk_is_drawn_cell_by_cell(space_of):
    space = space_of("v[1] ~ Normal(0, 1); v[2:3] ~ Normal(v[i - 1] + i, 1)", "v")
    assert_moments(draws_of(space)["v"], [0, 2, 5], np.sqrt([1, 2, 3]))


def test_a_size_that_the_model_gives_may_be_read_before_its_array_is_set(space_of):
    space = space_of("dim(u) <- c(length(v), 2); u[, ] ~ Normal(0, 1); v[] <- sum(u[i, ])", "v")
    np.testing.assert_allclose(space.values(np.arange(6.0))["v"], [1, 5, 9])


def test_a_prior_of_plain_numbers_is_the_same_one_point_at_a_time_as_in_a_batch(space_of):
    prior = """
    mu ~ TruncatedNormal(0, 2, -Inf, 1); s ~ Gamma(2, 3); c ~ Weibull(s + 1, 2)
    b ~ Beta(s, 2); a <- if (mu > 0 && !(b > 0.5)) sqrt(s) ^ b else -abs(log(c) / mu)
    """
    space = space_of(prior)
    x = 3 * np.random.default_rng(1).standard_normal((50, 4))
    x[:2] = [[800], [-800]]
    log_priors, values = space.at_each(x)
    log_priors[~np.isfinite(log_priors)] = -np.inf
    np.testing.assert_allclose([space.log_prior(row) for row in x], log_priors)
    np.testing.assert_allclose([space.at(row)[1]["a"] for row in x[2:]], values["a"][2:])


def test_a_sum_may_have_another_length_in_each_cell(space_of):
    space = space_of("v[] ~ Normal(0, 1); m[, ] <- sum(v[i:j]) + max(v[1:j], 0)", "vm")
    found = space.values(space.position({"v": [-1, 2, 4]}))["m"]
    np.testing.assert_allclose(found, [[-1, 1 + 2, 5 + 4], [0, 2 + 2, 6 + 4]])


@pytest.mark.parametrize(
    "prior",
    ["dim(k) <- 3; k[] <- i; v[] ~ Dirichlet(k)", {"v": stats.dirichlet([1, 2, 3])}],
)
def test_a_dirichlet_is_a_simplex_with_the_right_volume(space_of, prior):
    space, x, reference = space_of(prior, "v"), np.array([0.3, -0.8]), stats.dirichlet([1, 2, 3])
    v = space.values(x)["v"]
    moved = [(space.values(x + 1e-6 * step)["v"] - v)[:2] / 1e-6 for step in np.eye(2)]
    volume = np.linalg.slogdet(moved)[1]
    assert space.log_prior(x) == pytest.approx(reference.logpdf(v) + volume, abs=1e-4)
    np.testing.assert_allclose(space.position({"v": v}), x)
    assert_moments(draws_of(space)["v"], reference.mean(), np.sqrt(reference.var()))


def test_the_prior_the_bounds_and_the_model_all_bind(space_of):
    space = space_of(
        "c ~ Normal(0, 100); a ~ Exponential(1); b <- a * c", bounds={"c": (9, None), "b": (0, 5)}
    )
    drawn = draws_of(space, 100)
    assert drawn["c"].min() > 9 and drawn["c"].max() < 10 and drawn["b"].max() <= 5
    assert space.log_prior(space.position({"a": 1, "c": 9.5})) == -np.inf
    rows = [space.position({"a": a, "c": 9.5}) for a in (0.1, 1)]
    assert list(space.allows(np.array(rows))) == [True, False]
    for extreme in (-800, 800):
        assert 9 <= space.values(np.full(2, extreme))["c"] <= 10


def test_a_uniform_prior_on_a_whole_number_is_even_to_its_ends(space_of):
    drawn = draws_of(space_of("n ~ Uniform(1, 4)"))["n"]
    assert drawn.dtype.kind == "i"
    assert stats.chisquare(np.bincount(drawn[0])[1:]).pvalue > 0.001


def test_scipy_distributions_serve_for_numbers_arrays_and_counts(space_of):
    normal = stats.multivariate_normal([0, 1, 2], np.eye(3) + 0.5)
    prior = {"a": stats.gamma(2), "n": stats.poisson(3), "m": stats.norm([1, 2, 3]), "v": normal}
    space = space_of(prior | {"b": "Normal(a, 1)"}, "vm")
    given = {"a": 1.5, "b": 0.5, "n": 2, "m": np.ones((2, 3)), "v": np.zeros(3)}
    expected = stats.gamma(2).logpdf(1.5) + stats.poisson(3).logpmf(2) + stats.norm.logpdf(1)
    expected += 2 * stats.norm.logpdf([0, 1, 2]).sum() + normal.logpdf(np.zeros(3))
    assert natural_density(space, **given) == pytest.approx(expected)
    assert_moments(draws_of(space, 600)["m"], [[1, 2, 3]] * 2, 1, within=0.2)


def test_a_function_is_a_prior_on_what_the_start_names(likelihood):
    def prior(values):
        return np.log(values["a"]) * values["power"] - values["a"]

    options = {"start": {"a": 1}, "scales": {"a": "log"}, "fixed": ARRAYS | {"power": 2}}
    found = fit(likelihood, prior=prior, method="metropolis", n_chains=2, **options)
    assert_moments(found.posterior["a"], 3, np.sqrt(3))


def test_an_earlier_fit_carries_its_data_and_its_derived_values_forward():
    options = {"fixed": ARRAYS, "method": "metropolis", "n_chains": 2, "n_draws": 2000}
    first = fit(blank([1.0, 2.0]), prior="mu ~ Normal(0, 1); a <- 2 * mu", **options)
    second = fit(blank([4.0, 3.0]), prior=[first, "b ~ Normal(mu, 1)"], **options)
    precision = 1 / 4 + 4
    assert_moments(second.posterior["a"], 10 / precision, precision**-0.5, within=0.35)


def test_a_transform_sees_fitted_and_fixed_values(space_of):
    space = space_of(
        "level ~ Normal(0, 1)",
        "v",
        fixed={"step": 2},
        transform=lambda p: {"v": p["level"] + p["step"] * np.arange(3)},
    )
    np.testing.assert_allclose(space.pars({"level": 1})["v"], [1, 3, 5])
    each = space.pars_each(np.array([[0.0], [1.0]]))
    np.testing.assert_allclose(each["v"].values, [[0, 2, 4], [1, 3, 5]])


def test_a_space_comes_back_from_its_recipe_and_from_a_pickle(space_of):
    space = space_of([{"a": stats.gamma(2, scale=3)}, "v[] ~ Normal(a, 1); b <- sum(v)"], "v")
    x = space.draw(np.random.default_rng(1))
    for again in (restore_space(space.recipe()), pickle.loads(pickle.dumps(space))):
        assert again.log_prior(x) == space.log_prior(x)
        assert again.values(x)["b"] == space.values(x)["b"]


def test_an_array_may_take_its_size_from_one_that_is_derived_from_it(space_of):
    prior = """n <- 2; dim(w) <- n + 2; dim(u) <- length(w) - 1; u[] ~ Normal(length(w), 1)
    w[1] <- 0; w[2:4] <- w[i - 1] + u[i - 1]; a <- w[4]"""
    space, u = space_of(prior), np.array([3.0, 4.5, 6.0])
    assert space.values(u)["a"] == u.sum()
    assert space.log_prior(u) == pytest.approx(stats.norm(4, 1).logpdf(u).sum())


def test_a_prior_may_be_a_file(space_of, tmp_path):
    (path := tmp_path / "prior.txt").write_text("# β\na ~ Normal(0, 1)\n", encoding="utf-16")
    assert space_of(path).labels == space_of(str(path)).labels == ("a",)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("b ~ Nomral(0, 1)", "Did you mean 'Normal'"),
        ("b ~ Normal(0)", r"Write Normal\(mean, sd\)"),
        ("b ~ Normal(0, -1)", "sd of Normal must be 0 or more, not -1"),
        ("b ~ Normal(0, 0)", "all its weight on one value"),
        ("b ~ Uniform(2, 1)", "min must be at most max"),
        ("b ~ Normal(mu, 1)", "'mu' has no value"),
        ("b ~ Normal(b, 1)", "before it is set"),
        ("b <- Normal(0, 1)", "only on the right of ~"),
        ("b ~ 3", "must be a distribution"),
        ("bb ~ Normal(0, 1)", "Did you mean 'b'"),
        ("a ~ Normal(0, 1)", "given twice"),
        ("b[1] ~ Normal(0, 1)", "takes 0 indices"),
        ("v[1:4] ~ Normal(0, 1)", "Index 4 is outside"),
        ("v[1:2] ~ Normal(0, 1)", r"'v\[3\]' has no prior"),
        ("v[] ~ Normal(v[i - 1], 1)", "Index 0 is outside"),
        ("v[1:2] ~ Dirichlet(1)", "whole last axis"),
        ("b ~ Normal(m, 1)", "many cells"),
        ("b ~ Normal(m[1, round(a)], 1)", "cannot depend on a fitted value"),
        ("w[] ~ Normal(0, 1)", r"dim\(w\)"),
        ("dim(v) <- 4", "has the shape"),
        ("dim(w) <- 1e12", "100,000 cells"),
        ("m[, ] ~ Normal(0, 1)", "both fixed and fitted"),
        ("b <- c; c <- b", "in a circle"),
        ("dim(u) <- length(w); dim(w) <- length(u)", "in a circle: [uw], [uw]"),
        ("c ~ Uniform(11, 12); v[] <- 0", "No value of 'c' is left"),
        ("c <- 11", "from 0 to 10"),
        ("b | group ~ Normal(0, 1)", "no groups"),
        ("update(b) <- 1", "no such line"),
        ("b ~ Normal(0, 1", "not closed"),
    ],
)
def test_a_bad_prior_is_refused_at_its_line(space_of, line, words):
    with pytest.raises(motes.ModelError, match=words) as refusal:
        space_of(f"a ~ Normal(0, 1)\n{line}", "v")
    assert refusal.value.line == 2


def test_a_prior_with_any_one_token_changed_is_valid_or_refused_clearly(space_of):
    prior = """mu ~ Normal ( 0 , 1 ) ; dim ( w ) <- 3 ; w [ ] ~ Dirichlet ( 2 ) ;
    n ~ Poisson ( 2 ) ; v [ 1 ] <- mu ;
    v [ 2 : 3 ] ~ Gamma ( shape = w [ i ] + 1 , rate = exp ( v [ i - 1 ] ) ) ;
    a <- if ( n > 1 ) sum ( v [ 1 : 2 ] ) else length ( w )"""
    tokens, rng, refused = prior.split(), random.Random(1), 0
    for _ in range(400):
        changed = tokens.copy()
        changed[rng.randrange(len(tokens))] = rng.choice(
            [*tokens, "", "Inf", "NaN", "'x'", "1e300"]
        )
        try:
            space = space_of(" ".join(changed), "v")
            space.log_prior(Starts(space, ()).candidate(0, 60, np.random.default_rng(1)))
        except motes.MotesError:
            refused += 1
    assert 200 < refused < 400
