import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import motes

LAWS = {
    "Beta(0.4, 3)": stats.beta(0.4, 3),
    "BetaBinomial(20, 0.3, 0.2)": stats.betabinom(20, 1.2, 2.8),
    "BetaBinomial(size = 12, a = 2, b = 3)": stats.betabinom(12, 2, 3),
    "Binomial(40, 0.2)": stats.binom(40, 0.2),
    "Cauchy(1, 2)": stats.cauchy(1, 2),
    "Exponential(4)": stats.expon(scale=0.25),
    "Exponential(mean = 4)": stats.expon(scale=4),
    "Gamma(0.6, 2)": stats.gamma(0.6, scale=0.5),
    "Gamma(shape = 3, scale = 2)": stats.gamma(3, scale=2),
    "GammaWhiteNoise(0.5)": stats.gamma(4, scale=0.25),
    "Hypergeometric(30, 50, 12)": stats.hypergeom(80, 30, 12),
    "LogNormal(0.2, 0.4)": stats.lognorm(0.4, scale=np.exp(0.2)),
    "NegativeBinomial(3, 0.4)": stats.nbinom(3, 0.4),
    "NegativeBinomial(size = 2.5, mu = 7)": stats.nbinom(2.5, 2.5 / 9.5),
    "Normal(-1, 2)": stats.norm(-1, 2),
    "Poisson(3.5)": stats.poisson(3.5),
    "TruncatedNormal(0, 1, 6, Inf)": stats.truncnorm(6, np.inf),
    "Uniform(-1, 4)": stats.uniform(-1, 5),
    "Weibull(1.5, 2)": stats.weibull_min(1.5, scale=2),
    "ZIPoisson(0.3, 5)": stats.rv_discrete(
        values=(
            np.arange(60),
            0.7 * stats.poisson.pmf(np.arange(60), 5) + 0.3 * (np.arange(60) == 0),
        )
    ),
}


def model_of(laws):
    lines = [f"update(x[{n + 1}]) <- {law}\ny[{n + 1}] ~ {law}" for n, law in enumerate(laws)]
    head = f"dim(x, y) <- {len(laws)}\ninitial(x[]) <- 0\ny <- data()\n"
    return motes.parse(head + "\n".join(lines))


def test_draws_and_densities_match_scipy(backend):
    system = motes.system(model_of(LAWS), n_particles=4000, seed=1, backend=backend)
    draws = system.record([1])["x"][:, 0]
    for column, (text, law) in enumerate(LAWS.items()):
        points = law.ppf([0.05, 0.3, 0.6, 0.95])
        share = (draws[:, column, None] <= points).mean(axis=0)
        assert_allclose(share, law.cdf(points), atol=4 * 0.5 / np.sqrt(4000), err_msg=text)
        for point in points[[0, -1]]:
            y = np.where(np.arange(len(LAWS)) == column, point, np.nan)
            wanted = law.logpmf(point) if hasattr(law, "pmf") else law.logpdf(point)
            assert system.log_density({"y": y})[0] == pytest.approx(wanted, rel=1e-9), text


def test_a_deterministic_run_takes_each_mean():
    laws = {text: law for text, law in LAWS.items() if "Cauchy" not in text}
    run = motes.simulate(model_of(laws), {}, [1], deterministic=True, backend="numpy")
    assert_allclose(run["x"].values.ravel(), [law.mean() for law in laws.values()], rtol=1e-9)
    with pytest.raises(motes.ModelError, match=r"Cauchy.* no mean"):
        motes.simulate(model_of(LAWS), {}, [1], deterministic=True, backend="numpy")


def test_densities_hold_far_out(backend):
    text = "initial(x) <- 0; update(x) <- x; k <- parameter(); m <- parameter(); y <- data()\n"
    model = motes.parse(text + "y ~ NegativeBinomial(size = k, mu = m)")
    system = motes.system(model, {"k": 1, "m": 1}, backend=backend)
    for size, mean, count, wanted in [
        (2, 6.65, 511, stats.nbinom.logpmf(511, 2, 2 / 8.65)),
        (2, 0, 0, 0),
        (2, 0, 1, -np.inf),
        (0.013, 40, 3, stats.nbinom.logpmf(3, 0.013, 0.013 / 40.013)),
        (1e15, 4, 6, stats.poisson.logpmf(6, 4)),
        (np.inf, 4, 6, stats.poisson.logpmf(6, 4)),
    ]:
        system.set_pars({"k": size, "m": mean})
        assert system.log_density({"y": count})[0] == pytest.approx(wanted, rel=1e-10)


def test_binomials_forgive_empty_compartments_and_rounding(backend):
    model = model_of(
        ["Binomial(0 * time, 0 / time)", "Binomial(6.6, 1 + 1e-15)", "Binomial(1, 0.5)"]
    )
    draws = motes.simulate(model, {}, [1], n_particles=4000, seed=1, backend=backend)["x"].values
    assert (draws[:, 0, :2] == [0, 7]).all()
    assert draws[:, 0, 2].mean() == pytest.approx(0.5, abs=0.03)


SPLITS = """
dim(shares, p, seen) <- 3
dim(exits, rate, left) <- c(2, 2)
p[] <- i - 1
rate[, ] <- i * j / 2
initial(shares[]) <- 0
initial(exits[, ]) <- 0
update(shares[]) <- Multinomial(30, p)
update(exits[, ]) <- EulerMultinomial(100 * i, rate[i, ])
seen <- data()
left <- data()
seen[] ~ Multinomial(30, c(1, 2, 5))
left[, ] ~ EulerMultinomial(10, rate[i, j])
"""
RATES = np.array([[0.5, 1], [1, 2]])
EXITS = RATES / RATES.sum(1)[:, None] * -np.expm1(-0.25 * RATES.sum(1))[:, None]


def test_multinomials_have_the_right_moments(backend):
    options = {"dt": 0.25, "backend": backend, "seed": 1}
    run = motes.simulate(motes.parse(SPLITS), {}, [0.25], n_particles=8000, observe=True, **options)
    shares, exits = run["shares"].values[:, 0], run["exits"].values[:, 0]
    assert (shares.sum(axis=1) == 30).all()
    assert (shares[:, 0] == 0).all()
    assert_allclose(shares.mean(axis=0), [0, 10, 20], atol=0.12)
    assert_allclose(exits.mean(axis=0), EXITS * [[100], [200]], rtol=0.015)
    law = stats.multinomial(200, [*EXITS[1], 1 - EXITS[1].sum()])
    assert_allclose(np.cov(exits[:, 1].T), law.cov()[:2, :2], rtol=0.12)
    assert_allclose(run["seen"].mean(["particle", "time"]), [3.75, 7.5, 18.75], atol=0.12)
    mean = motes.simulate(motes.parse(SPLITS), {}, [0.25], deterministic=True, **options)
    assert_allclose(mean["exits"].values[0, 0], EXITS * [[100], [200]])


def test_multinomial_densities_match_scipy(backend):
    system = motes.system(motes.parse(SPLITS), dt=0.25, backend=backend)
    wanted = stats.multinomial.logpmf([4, 6, 20], 30, [1 / 8, 2 / 8, 5 / 8])
    wanted += stats.multinomial.logpmf([1, 3, 6], 10, [*EXITS[1], 1 - EXITS[1].sum()])
    data = {"seen": [4, 6, 20], "left": [[np.nan, 2], [1, 3]]}
    assert system.log_density(data)[0] == pytest.approx(wanted)
    assert system.log_density({"seen": [4, 6, 21]})[0] == -np.inf


def test_a_term_that_reads_missing_data_is_left_out(backend):
    text = """
    initial(x) <- 0.25; update(x) <- x
    tested <- data(); positive <- data(); level <- data()
    dim(tested, positive, effort) <- 2
    effort[] <- if (tested[i] > 5) tested[i] else 5
    noise <- 0 * Poisson(sum(effort))
    positive[] ~ Binomial(effort[i], x)
    level ~ Normal(noise, 1)
    """
    system = motes.system(motes.parse(text), backend=backend)
    first, second, third = (
        stats.binom.logpmf(2, 9, 0.25),
        stats.binom.logpmf(1, 5, 0.25),
        -0.9189385,
    )
    for tested, positive, wanted in [
        ([9, 3], [2, 1], first + second + third),
        ([9, 3], [np.nan, 1], second + third),
        ([9, np.nan], [2, 1], first),
    ]:
        data = {"tested": tested, "positive": positive, "level": 0}
        assert system.log_density(data)[0] == pytest.approx(wanted)
    assert system.log_density({})[0] == 0
    drawn = system.observe({"tested": [9, np.nan]})
    assert 0 <= drawn["positive"][0, 0] <= 9
    assert np.isnan([drawn["positive"][0, 1], drawn["level"][0]]).all()
