"""The distributions: one row for each way of giving one's arguments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from motes._builtins import densities
from motes._builtins.algebra import (
    NAN,
    TRUE,
    all_of,
    clamp,
    equal,
    exp,
    log,
    log1p,
    pnorm,
    power,
    rounded,
    select,
)
from motes.ir import Expr
from motes.ir.expressions import apply

INF = math.inf
LARGEST_POISSON_MEAN = 4e15

Source = Callable[..., Expr]
"""`source("binomial", n, p)` makes one primitive draw."""


@dataclass(frozen=True)
class Domain:
    """The values that an argument may take. `slack` is what rounding error may add to them."""

    words: str
    low: float = -INF
    high: float = INF
    open_low: bool = True
    open_high: bool = True
    slack: float = 0.0
    whole: bool = False

    def holds(self, x: Expr) -> Expr:
        above = x > self.low if self.open_low else x >= self.low - self.slack
        return above & (x < self.high if self.open_high else x <= self.high + self.slack)

    def settle(self, x: Expr, *, drawn: bool = False) -> Expr:
        """A valid value, moved onto the edge if rounding took it over."""
        if not self.slack or (getattr(x, "name", None) == "exp" and self.high == INF):
            return x
        if self.high == 1:
            x = select(x > 1, 1, x)
        # The strict test is one instruction, but would lose a gradient on the edge.
        return select(x > self.low if drawn else x >= self.low, x, self.low)


REAL = Domain("finite")
LIMIT = Domain("a number", open_low=False, open_high=False)
POSITIVE = Domain("above 0", 0)
NON_NEGATIVE = Domain("0 or more", 0, open_low=False, slack=1e-8)
DISPERSION = replace(NON_NEGATIVE, open_high=False)
MEAN_COUNT = Domain("from 0 to 4e15", 0, LARGEST_POISSON_MEAN, False, False, 1e-8)
COUNT = Domain("from 0 to 9e15", 0, 2.0**53, False, False, 1e-6, whole=True)
PROBABILITY = Domain("from 0 to 1", 0, 1, False, False, 1e-8)
CHANCE = Domain("above 0 and at most 1", 0, 1, True, False, 1e-8)
CORRELATION = Domain("0 or more and under 1", 0, 1, False, True, 1e-8)


@dataclass(frozen=True)
class Distribution:
    """`draw` takes a `Source` and then the arguments; `density` takes `x` and then the arguments.

    `mean` is None where there is none. `joint` is a further condition on the arguments, with its
    words. With `sized`, a first argument of 0 gives 0 whatever the others are.
    """

    name: str
    domains: dict[str, Domain]
    draw: Callable[..., Expr]
    mean: Callable[..., Expr] | None
    density: Callable[..., Expr]
    support: Callable[..., tuple[Expr | float, Expr | float]] = lambda *_: (0, INF)
    discrete: bool = False
    joint: tuple[Callable[..., Expr], str] = (lambda *_: TRUE, "")
    sized: bool = False

    @property
    def args(self) -> tuple[str, ...]:
        return tuple(self.domains)

    def valid(self, args: Sequence[Expr]) -> Expr:
        first, *rest = (d.holds(x) for d, x in zip(self.domains.values(), args, strict=True))
        others = all_of(rest) & self.joint[0](*args)
        return first & (others | (args[0] <= 0) if self.sized else others)

    def settle(self, args: Sequence[Expr], *, whole: bool = False) -> list[Expr]:
        """Valid arguments, moved onto their edges; with `whole`, counts are rounded too."""
        pairs = zip(self.domains.values(), args, strict=True)
        return [d.settle(rounded(x) if whole and d.whole else x, drawn=whole) for d, x in pairs]

    def log_density(self, x: Expr, *args: Expr) -> Expr:
        """-inf outside the support, and NaN for arguments that are not valid."""
        settled = self.settle(args)
        low, high = self.support(*settled)
        inside = (x >= low if low != -INF else TRUE) & (x <= high if high != INF else x < INF)
        density = select(inside, self.density(x, *settled), -INF)
        if self.sized:
            density = select(args[0] <= 0, select(equal(x, 0), 0, -INF), density)
        return select(self.valid(args), density, NAN)


def _form(
    base: Distribution, domains: dict[str, Domain], convert: Callable[..., tuple[Any, ...]]
) -> Distribution:
    """The same distribution under other arguments, which `convert` turns into those of `base`."""
    mean = base.mean
    assert mean
    return replace(
        base,
        domains=domains,
        draw=lambda source, *args: base.draw(source, *convert(*args)),
        mean=lambda *args: mean(*convert(*args)),
        density=lambda x, *args: base.density(x, *convert(*args)),
        support=lambda *args: base.support(*convert(*args)),
    )


def _zero_inflated(base: Distribution) -> Distribution:
    mean = base.mean
    assert mean
    return Distribution(
        f"ZI{base.name}",
        {"pi0": PROBABILITY, **base.domains},
        lambda source, pi0, *args: select(source("uniform") < pi0, 0, base.draw(source, *args)),
        lambda pi0, *args: (1 - pi0) * mean(*args),
        lambda x, pi0, *args: densities.zero_inflated(x, pi0, base.density(x, *args)),
        discrete=True,
    )


def _draw_beta(source: Source, a: Expr, b: Expr) -> Expr:
    # On the log scale, since both gammas underflow when their shapes are tiny.
    first, second = (log(source("gamma", s + 1)) + log(source("uniform")) / s for s in (a, b))
    return 1 / (1 + exp(second - first))


def _draw_beta_binomial(source: Source, size: Expr, prob: Expr, rho: Expr) -> Expr:
    a, b = (select(rho > 0, share * (1 - rho) / rho, 1) for share in (prob, 1 - prob))
    return source("binomial", size, clamp(select(rho > 0, _draw_beta(source, a, b), prob), 0, 1))


def _beta_binomial(x: Expr, size: Expr, prob: Expr, rho: Expr) -> Expr:
    spread = densities.beta_binomial(x, size, prob * (1 - rho) / rho, (1 - prob) * (1 - rho) / rho)
    return select(rho > 0, spread, densities.binomial(x, size, prob))


def _draw_negative_binomial(source: Source, size: Expr, mu: Expr) -> Expr:
    finite = size < INF
    rate = select(finite, source("gamma", select(finite, size, 1)) * (mu / size), mu)
    return source("poisson", clamp(rate, 0, LARGEST_POISSON_MEAN))


def _draw_truncated_normal(source: Source, mean: Expr, sd: Expr, low: Expr, high: Expr) -> Expr:
    start, end = densities.standard_limits(mean, sd, low, high)
    part = source("uniform") * densities.normal_mass(start, end)
    mirrored = start > 0
    z = apply("qnorm", select(mirrored, pnorm(-start) - part, pnorm(start) + part))
    return clamp(mean + sd * select(mirrored, -z, z), low, high)


def _truncated_normal_mean(mean: Expr, sd: Expr, low: Expr, high: Expr) -> Expr:
    start, end = densities.standard_limits(mean, sd, low, high)
    heights = (exp(-0.5 * start * start) - exp(-0.5 * end * end)) / math.sqrt(2 * math.pi)
    return mean + sd * heights / densities.normal_mass(start, end)


def _draw_white_noise(source: Source, sd: Expr, dt: Expr) -> Expr:
    noisy = dt / (sd * sd) < INF
    return select(noisy, source("gamma", select(noisy, dt / (sd * sd), 1)) * (sd * sd), dt)


def _whole_line(*_: Expr) -> tuple[float, float]:
    return -INF, INF


_BETA_BINOMIAL = Distribution(
    "BetaBinomial",
    {"size": COUNT, "prob": PROBABILITY, "rho": CORRELATION},
    _draw_beta_binomial,
    lambda size, prob, rho: size * prob,
    _beta_binomial,
    lambda size, *_: (0, size),
    discrete=True,
    sized=True,
)
_EXPONENTIAL = Distribution(
    "Exponential",
    {"mean": NON_NEGATIVE},
    lambda source, mean: -log1p(-source("uniform")) * mean,
    lambda mean: mean,
    lambda x, mean: -x / mean - log(mean),
)
_GAMMA = Distribution(
    "Gamma",
    {"shape": NON_NEGATIVE, "scale": NON_NEGATIVE},
    lambda source, shape, scale: source("gamma", shape) * scale,
    lambda shape, scale: shape * scale,
    densities.gamma,
)
_NEGATIVE_BINOMIAL_MU = Distribution(
    "NegativeBinomial",
    {"size": DISPERSION, "mu": MEAN_COUNT},
    _draw_negative_binomial,
    lambda size, mu: mu,
    densities.negative_binomial,
    discrete=True,
)
_NEGATIVE_BINOMIAL = _form(
    _NEGATIVE_BINOMIAL_MU,
    {"size": NON_NEGATIVE, "prob": CHANCE},
    lambda size, prob: (size, size * (1 - prob) / prob),
)
_POISSON = Distribution(
    "Poisson",
    {"lambda": MEAN_COUNT},
    lambda source, mean: source("poisson", mean),
    lambda mean: mean,
    densities.poisson,
    discrete=True,
)
BINOMIAL = Distribution(
    "Binomial",
    {"size": COUNT, "prob": PROBABILITY},
    lambda source, size, prob: source("binomial", size, prob),
    lambda size, prob: size * prob,
    densities.binomial,
    lambda size, prob: (0, size),
    discrete=True,
    sized=True,
)
_RATE = Domain("above 0", 0, open_high=False)

# Where a distribution has two forms, arguments without names take the first.
_ROWS = [
    Distribution(
        "Beta",
        {"a": POSITIVE, "b": POSITIVE},
        _draw_beta,
        lambda a, b: a / (a + b),
        densities.beta,
        lambda *_: (0, 1),
    ),
    _BETA_BINOMIAL,
    replace(
        _form(
            _BETA_BINOMIAL,
            {"size": COUNT, "a": POSITIVE, "b": POSITIVE},
            lambda size, a, b: (size, a / (a + b), 1 / (a + b + 1)),
        ),
        density=densities.beta_binomial,
    ),
    BINOMIAL,
    Distribution(
        "Cauchy",
        {"location": REAL, "scale": POSITIVE},
        lambda source, at, scale: at + scale * apply("tan", math.pi * (source("uniform") - 0.5)),
        None,
        densities.cauchy,
        _whole_line,
    ),
    _form(_EXPONENTIAL, {"rate": _RATE}, lambda rate: (1 / rate,)),
    _EXPONENTIAL,
    _form(_GAMMA, {"shape": NON_NEGATIVE, "rate": _RATE}, lambda shape, rate: (shape, 1 / rate)),
    _GAMMA,
    Distribution(
        "GammaWhiteNoise",
        {"sd": NON_NEGATIVE, "dt": POSITIVE},
        _draw_white_noise,
        lambda sd, dt: dt,
        lambda x, sd, dt: densities.gamma(x, dt / (sd * sd), sd * sd),
    ),
    Distribution(
        "Hypergeometric",
        {"m": COUNT, "n": COUNT, "k": COUNT},
        lambda source, m, n, k: source("hypergeometric", m, n, clamp(k, 0, m + n)),
        lambda m, n, k: select(m + n > 0, k * m / (m + n), 0),
        densities.hypergeometric,
        lambda m, n, k: (clamp(k - n, 0, INF), select(m < k, m, k)),
        discrete=True,
        joint=(lambda m, n, k: k <= m + n + COUNT.slack, "k must be at most m + n"),
    ),
    Distribution(
        "LogNormal",
        {"meanlog": REAL, "sdlog": NON_NEGATIVE},
        lambda source, meanlog, sdlog: exp(meanlog + sdlog * source("normal")),
        lambda meanlog, sdlog: exp(meanlog + 0.5 * sdlog * sdlog),
        densities.log_normal,
    ),
    _NEGATIVE_BINOMIAL,
    _NEGATIVE_BINOMIAL_MU,
    Distribution(
        "Normal",
        {"mean": REAL, "sd": NON_NEGATIVE},
        lambda source, mean, sd: mean + sd * source("normal"),
        lambda mean, sd: mean,
        densities.normal,
        _whole_line,
    ),
    _POISSON,
    Distribution(
        "TruncatedNormal",
        {"mean": REAL, "sd": POSITIVE, "min": LIMIT, "max": LIMIT},
        _draw_truncated_normal,
        _truncated_normal_mean,
        densities.truncated_normal,
        lambda mean, sd, low, high: (low, high),
        joint=(
            lambda mean, sd, low, high: (
                (low < high) & (low - mean < 37 * sd) & (mean - high < 37 * sd)
            ),
            "min must be below max, and the range must come within 37 sd of the mean",
        ),
    ),
    Distribution(
        "Uniform",
        {"min": REAL, "max": REAL},
        lambda source, low, high: low + (high - low) * source("uniform"),
        lambda low, high: 0.5 * (low + high),
        lambda x, low, high: -log(high - low),
        lambda low, high: (low, high),
        joint=(lambda low, high: low <= high, "min must be at most max"),
    ),
    Distribution(
        "Weibull",
        {"shape": POSITIVE, "scale": POSITIVE},
        lambda source, shape, scale: scale * power(-log1p(-source("uniform")), 1 / shape),
        lambda shape, scale: scale * apply("tgamma", 1 + 1 / shape),
        densities.weibull,
    ),
    *map(_zero_inflated, (_NEGATIVE_BINOMIAL, _NEGATIVE_BINOMIAL_MU, _POISSON)),
]

DISTRIBUTIONS: dict[str, list[Distribution]] = {
    name: [row for row in _ROWS if row.name == name]
    for name in dict.fromkeys(r.name for r in _ROWS)
}

# These split a count along an array's last index, and so are not draws of one number.
SPLITS = {"Multinomial": ("size", "prob"), "EulerMultinomial": ("size", "rate")}


def find_form(name: str, args: Sequence[str | None]) -> Distribution:
    return next(form for form in DISTRIBUTIONS[name] if form.args == tuple(args))
