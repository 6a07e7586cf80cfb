import numpy as np
import pytest
from scipy import integrate, stats

import motes

WEIGHTS = """
initial(x) <- 0; update(x) <- x
m <- parameter(); s <- parameter()
g[] <- gamma_weights(m, s, first = 1); dim(g) <- 12; output(g) <- TRUE
d[, ] <- lognormal_weights(m * i, s); dim(d) <- c(2, 12); output(d) <- TRUE
"""

RENEWAL = """
R <- parameter(1.5); m <- parameter(3); s <- parameter(1.5)
g[] <- gamma_weights(m, s, first = 1); dim(g) <- 6
d[] <- lognormal_weights(m, s); dim(d) <- 4
new <- R * convolve(new, g, first = 1, default = 10 * exp(0.1 * time))
initial(reports) <- 0
update(reports) <- convolve(new, d, default = 0)
cases <- data(); cases ~ Poisson(reports)
"""


def censored(law, delays, dt):
    def chance(k):
        def given_start(u):
            return law.cdf((k + 1 - u) * dt) - law.cdf((k - u) * dt)

        return integrate.quad(given_start, 0, 1, epsabs=1e-9)[0]

    chances = np.array([chance(k) for k in delays])
    return chances / chances.sum()


@pytest.mark.parametrize(("mean", "sd", "dt"), [(5, 2, 1), (1, 3, 0.5), (6, 0.68, 1), (6, 0.6, 1)])
def test_weights_are_the_doubly_censored_distribution(backend, mean, sd, dt):
    run = motes.simulate(motes.parse(WEIGHTS), {"m": mean, "s": sd}, [0], dt=dt, backend=backend)
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    variance = np.log1p((sd / (2 * mean)) ** 2)
    lognormal = stats.lognorm(variance**0.5, scale=2 * mean * np.exp(-variance / 2))
    np.testing.assert_allclose(run["g"][0, 0], censored(gamma, range(1, 13), dt), atol=1e-6)
    np.testing.assert_allclose(run["d"][0, 0, 1], censored(lognormal, range(12), dt), atol=1e-6)


def test_a_renewal_equation_with_a_reporting_delay(backend):
    model = motes.parse(RENEWAL + "output(g) <- TRUE; output(d) <- TRUE")
    run = motes.simulate(model, {}, np.arange(1, 16), backend=backend)
    new = list(10 * np.exp(0.1 * np.arange(-6, 0)))
    for _ in range(15):
        new.append(1.5 * np.dot(run["g"][0, 0], new[:-7:-1]))
    np.testing.assert_allclose(run["reports"][0], np.convolve(new[6:], run["d"][0, 0])[:15])


def test_each_cell_has_its_own_past_and_weights(backend):
    model = motes.parse("""
        initial(x[]) <- i; update(x[]) <- x[i] + 10; dim(x, y) <- 2
        w[, ] <- i * j; dim(w) <- c(2, 2)
        output(y[]) <- convolve(x[i], w[i, ], first = 2)
    """)
    y = motes.simulate(model, {}, [0, 3, 4], backend=backend)["y"][0]
    np.testing.assert_array_equal(y, [[3, 12], [11 + 2, 24 + 8], [21 + 22, 44 + 48]])


@pytest.mark.parametrize("sd", [1.5, 0.3])
def test_the_weights_have_gradients(sd):
    data = {"time": np.arange(1, 9), "cases": [1, 3, 8, 14, 15, 19, 20, 25]}
    likelihood, pars = motes.likelihood(motes.parse(RENEWAL), data), {"m": 3.0, "s": sd}
    for name, slope in likelihood.gradient(pars, wrt=["m", "s"]).items():
        up, down = (likelihood(pars | {name: pars[name] + h}) for h in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4)


def test_weights_name_an_argument_that_is_out_of_range():
    with pytest.raises(motes.MotesError, match="sd = -1, but sd must be above 0"):
        motes.simulate(motes.parse(WEIGHTS), {"m": 2, "s": -1}, [0], backend="numpy")


def test_a_model_may_have_these_names_for_its_own():
    text = "convolve <- function(a) 2 * a; initial(x) <- 1; update(x) <- convolve(x)"
    assert motes.simulate(motes.parse(text), {}, [3], backend="numpy")["x"].item() == 8
