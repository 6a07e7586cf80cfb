"""Problems with exact answers, easy and hard, for `honesty.py`.

Each has its likelihood twice: in the language, and in NumPy with no use of motes. The NumPy form
takes arrays of values, so that it can be summed over a grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

import motes


@dataclass(frozen=True)
class Problem:
    """`priors` has the text and the SciPy form of each. With `mle`, they give only the bounds."""

    model: str
    y: np.ndarray
    log_likelihood: Callable
    priors: dict
    mle: bool = False
    fit: dict = field(default_factory=dict)  # what the user adds to the defaults
    run: dict = field(default_factory=dict)
    moments: tuple | None = None  # means and standard deviations, where a formula gives them

    def likelihood(self):
        lines = [f"{name} <- parameter()" for name in self.priors]
        model = motes.parse("\n".join([*lines, "y <- data()", self.model]))
        data = {"time": np.arange(1, len(self.y) + 1), "y": self.y}
        return motes.likelihood(model, data, **self.run)

    def maximised(self, method="auto", **start):
        return replace(self, mle=True, fit={"method": method, "start": start})

    def filtered(self, n_particles):
        return replace(self, run={"n_particles": n_particles})


def normal(mean, sd):
    return f"Normal({mean}, {sd})", stats.norm(mean, sd)


def lognormal(median, sd):
    return f"LogNormal(log({median}), {sd})", stats.lognorm(sd, scale=median)


def uniform(low, high):
    return f"Uniform({low}, {high})", stats.uniform(low, high - low)


def poisson(mean):
    return f"Poisson({mean})", stats.poisson(mean)


def log_normal_density(y, mean, variance):
    return -((y - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def curve(text, function, truth, priors, *, n=20, sd=0.5, dynamics=None):
    """A function of time `t`, seen with normal noise, or as Poisson counts if `sd` is None."""
    rng, times = np.random.default_rng(1), np.arange(1.0, n + 1)
    means = np.array([function(t, *truth) for t in times])
    y = rng.poisson(means) if sd is None else rng.normal(means, sd)

    def log_likelihood(*values):
        total = 0
        for t, seen in zip(times, y, strict=True):
            mean = function(t, *values)
            if sd is None:
                total = total + special.xlogy(seen, mean) - mean - special.gammaln(seen + 1)
            else:
                total = total + log_normal_density(seen, mean, sd**2)
        return total

    dynamics = dynamics or f"t <- time + 1; initial(x) <- 1; update(x) <- {text}"
    observed = "Poisson(x)" if sd is None else f"Normal(x, {sd})"
    return Problem(f"{dynamics}\ny ~ {observed}", y, log_likelihood, priors)


def autoregression(truth, priors, *, n=40, x0=0, outlier=0, drift=("b", lambda t, b: b)):
    """x' = a x + drift + Normal(0, q), and y = x + Normal(0, r). The Kalman filter is exact."""
    truth, rng, x, y = {"b": 0} | truth, np.random.default_rng(2), x0, []
    for t in range(n):
        x = truth["a"] * x + drift[1](t, truth["b"]) + rng.normal(0, truth["q"])
        y.append(rng.normal(x, truth["r"]) + outlier * (t == n // 2))

    def log_likelihood(*values):
        p, mean, variance, total = truth | dict(zip(priors, values, strict=True)), x0, 0, 0
        for t, seen in enumerate(y):
            mean = p["a"] * mean + drift[1](t, p["b"])
            variance = p["a"] ** 2 * variance + p["q"] ** 2
            total = total + log_normal_density(seen, mean, variance + p["r"] ** 2)
            gain = variance / (variance + p["r"] ** 2)
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
        return total

    known = "".join(f"{name} <- {value}\n" for name, value in truth.items() if name not in priors)
    text = f"initial(x) <- {x0}; update(x) <- a * x + ({drift[0]}) + Normal(0, q); y ~ Normal(x, r)"
    return Problem(known + text, np.array(y), log_likelihood, priors)


def arrivals(priors):
    """A few arrive and leave, and the count is seen with error. The forward algorithm is exact."""
    y, n = np.array([1, 3, 2, 6, 4, 7, 3, 5, 8, 4, 2, 5, 6, 3, 4]), np.arange(40)

    def log_likelihood(rate, stay):
        rate, stay = np.asarray(rate)[..., None, None], np.asarray(stay)[..., None, None]
        kept, joined = stats.binom.pmf(n, n[:, None], stay), stats.poisson.pmf(n - n[:, None], rate)
        chances = (n == 0)[None] * 1.0
        for seen in y:
            chances = chances @ kept @ joined * stats.poisson.pmf(seen, n + 0.1)
        return np.log(chances.sum(axis=(-2, -1)))

    text = "initial(x) <- 0; update(x) <- Binomial(x, stay) + Poisson(rate); y ~ Poisson(x + 0.1)"
    return Problem(text, y, log_likelihood, priors)


def harmonics(size):
    """A linear regression on cosines, some of them nearly alike."""
    design = np.cos(np.outer(np.arange(1, 41), 0.07 * np.arange(size)))
    y = np.random.default_rng(3).normal(design.sum(axis=1), 1)
    covariance = np.linalg.inv(design.T @ design + np.eye(size) / 4)
    terms = " + ".join(f"c{k} * cos(0.07 * {k} * (time + 1))" for k in range(size))
    model = f"initial(x) <- 0; update(x) <- {terms}; y ~ Normal(x, 1)"
    moments = covariance @ design.T @ y, np.sqrt(np.diag(covariance))
    return Problem(model, y, None, {f"c{k}": normal(0, 2) for k in range(size)}, moments=moments)


LOGISTIC = curve(
    "K / (1 + exp(-r * (t - 9)))",
    lambda t, k, r: k / (1 + np.exp(-r * (t - 9))),
    (200, 0.5),
    {"K": lognormal(100, 1), "r": lognormal(0.3, 1)},
    sd=None,
)
WAVE = curve("sin(w * t)", lambda t, w: np.sin(w * t), (1.3,), {"w": uniform(0, 3)}, n=60)
TURN = curve(
    "x * exp(if (time < tc) r else -0.1)",
    lambda t, tc, r: np.exp(np.minimum(t, np.ceil(tc)) * (r + 0.1) - 0.1 * t),
    (11.5, 0.3),
    {"tc": uniform(2, 28), "r": uniform(0, 0.6)},
    n=30,
    sd=None,
)
LOPSIDED = curve(
    "if (a > 0) 5 * a else -a",
    lambda t, a: np.where(a > 0, 5 * a, -a),
    (-3,),
    {"a": normal(0, 3)},
)
SEEDED = curve(
    "n0 * exp(r * t)",
    lambda t, n0, r: n0 * np.exp(r * t),
    (6, 0.15),
    {"n0": poisson(10), "r": uniform(0, 0.4)},
    sd=None,
)
SPREADS = {"q": lognormal(1, 1), "r": lognormal(0.5, 1)}
PLAIN = autoregression({"a": 0.7, "q": 1, "r": 1}, {"a": uniform(-1, 1), "q": lognormal(1, 1)})
OUTLIER = autoregression({"a": 0.8, "q": 1, "r": 0.7}, SPREADS, n=60, outlier=7)
SHARP = autoregression({"a": 0.7, "q": 1, "r": 0.02}, {"a": uniform(-1, 1), "q": lognormal(1, 1)})
RIDGE = autoregression(
    {"a": 0.8, "b": 10, "q": 1, "r": 1}, {"a": normal(0.5, 0.5), "b": normal(20, 20)}, x0=50
)
SIGNS = autoregression(
    {"a": 0.5, "b": 1.2, "q": 1, "r": 1}, {"b": normal(0.5, 1.5)}, drift=("b^2", lambda t, b: b**2)
)
COUNTS = arrivals({"rate": lognormal(2, 0.7), "stay": uniform(0, 1)})

PROBLEMS = {
    "line": curve(
        "a + b * t", lambda t, a, b: a + b * t, (1, 0.3), dict.fromkeys("ab", normal(0, 5))
    ),
    "logistic": LOGISTIC,
    "tiny and huge": curve(
        "1e6 * a + 1e-4 * b * t",
        lambda t, a, b: 1e6 * a + 1e-4 * b * t,
        (2e-6, 1e4),
        {"a": normal(0, 1e-5), "b": normal(0, 3e4)},
    ),
    "vague prior": curve("a", lambda t, a: a + 0 * t, (7,), {"a": lognormal(1, 8)}, sd=None),
    "against a bound": curve("a * t", lambda t, a: a * t, (-0.01,), {"a": uniform(0, 1)}),
    "narrow ridge": curve(
        "a + b * (t + 100)",
        lambda t, a, b: a + b * (t + 100),
        (1, 0.1),
        {"a": normal(0, 10), "b": normal(0, 1)},
    ),
    "only a product": curve(
        "a * b",
        lambda t, a, b: a * b + 0 * t,
        (2, 0.5),
        {"a": uniform(0, 5), "b": uniform(0, 1)},
        n=10,
    ),
    "banana": curve(
        "b - a^2", lambda t, a, b: b - a**2 + 0 * t, (1, 1), dict.fromkeys("ab", normal(0, 1)), n=5
    ),
    "twelve coefficients": harmonics(12),
    "two lopsided modes": LOPSIDED,
    "two modes, one start": replace(LOPSIDED, fit={"start": {"a": 0.6}}),
    "a small far mode": curve("a^2", lambda t, a: a**2 + 0 * t, (2,), {"a": normal(0.6, 1)}),
    "four modes": curve(
        "a^2 + b^2 * t",
        lambda t, a, b: a**2 + b**2 * t,
        (2, 1),
        {"a": normal(0.5, 2), "b": normal(-0.2, 1)},
    ),
    "frequency": WAVE,
    "frequency, false start": replace(WAVE, fit={"start": {"w": 2.5}}),
    "aliased frequency": curve(
        "a * cos(w * t)",
        lambda t, a, w: a * np.cos(w * t),
        (1, 1.0),
        {"a": lognormal(1, 0.5), "w": uniform(0, 8)},
        n=15,
    ),
    "rates that swap": curve(
        None,
        lambda t, u, v: 10 * (np.exp(-u * t) - np.exp(-v * t)) / (v - u + 1e-12),
        (0.9, 0.2),
        {"u": lognormal(0.6, 1), "v": lognormal(0.4, 1)},
        sd=0.2,
        dynamics="initial(g) <- 10; initial(x) <- 0; deriv(g) <- -u * g; deriv(x) <- g - v * x",
    ),
    "change point": TURN,
    "day of a pulse": curve(
        "2 * (abs(t - day) < 2)",
        lambda t, day: 2.0 * (np.abs(t - day) < 2),
        (31.5,),
        {"day": uniform(0, 50)},
        n=50,
        sd=1,
    ),
    "whole number": SEEDED,
    "autoregression": PLAIN,
    "autoregression, 100 particles": PLAIN.filtered(100),
    "autoregression, 4 particles": PLAIN.filtered(4),
    "outlier": OUTLIER,
    "outlier, 300 particles": OUTLIER.filtered(300),
    "sharp observations": SHARP,
    "sharp, 100 particles": SHARP.filtered(100),
    "noisy ridge": RIDGE,
    "noisy modes": SIGNS,
    "noisy modes, 100 particles": SIGNS.filtered(100),
    "noisy change point": autoregression(
        {"a": 0.5, "b": 17.5, "q": 0.7, "r": 1},
        {"b": uniform(0, 40)},
        drift=("if (time < b) 1 else 0", lambda t, b: 1.0 * (t < b)),
    ),
    "small counts": COUNTS,
    "maximum: logistic": LOGISTIC.maximised(K=5, r=3),
    "maximum: frequency": WAVE.maximised(w=2.5),
    "maximum: change point": TURN.maximised(tc=25.5, r=0.05),
    "maximum: whole number": SEEDED.maximised(n0=25, r=0.02),
    "maximum: autoregression": PLAIN.maximised(a=-0.5, q=4),
    "maximum: noisy ridge": RIDGE.maximised(a=0.0, b=50),
    "maximum: noisy ridge, if2": RIDGE.maximised("if2", a=0.0, b=50),
    "maximum: outlier": OUTLIER.maximised(q=3, r=3),
    "maximum: sharp, if2 of 50": SHARP.maximised("if2", a=0.0, q=3).filtered(50),
    "maximum: small counts": COUNTS.maximised(rate=0.5, stay=0.2),
}
