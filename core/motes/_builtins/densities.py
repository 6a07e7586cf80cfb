"""Log densities as IR expressions, for valid arguments and `x` within the support."""

from __future__ import annotations

import math

from motes._builtins.algebra import (
    equal,
    exp,
    lbeta,
    lchoose,
    lgamma,
    log,
    log1p,
    log_rising,
    pnorm,
    power,
    select,
    stirling_error,
    times_log,
)
from motes.ir import Expr

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _point_mass(x: Expr, at: Expr) -> Expr:
    return select(equal(x, at), math.inf, -math.inf)


def beta(x: Expr, a: Expr, b: Expr) -> Expr:
    return times_log(a - 1, log(x)) + times_log(b - 1, log1p(-x)) - lbeta(a, b)


def beta_binomial(x: Expr, size: Expr, a: Expr, b: Expr) -> Expr:
    def rising(base: Expr, steps: Expr) -> Expr:
        return select(equal(base, 0) & equal(steps, 0), 0, log_rising(base, steps))

    return lchoose(size, x) + rising(a, x) + rising(b, size - x) - rising(a + b, size)


def binomial(x: Expr, size: Expr, prob: Expr) -> Expr:
    return lchoose(size, x) + times_log(x, log(prob)) + times_log(size - x, log1p(-prob))


def cauchy(x: Expr, location: Expr, scale: Expr) -> Expr:
    z = (x - location) / scale
    return -log(math.pi * scale) - log1p(z * z)


def gamma(x: Expr, shape: Expr, scale: Expr) -> Expr:
    density = times_log(shape - 1, log(x / scale)) - x / scale - (lgamma(shape) + log(scale))
    return select((shape > 0) & (scale > 0), density, _point_mass(x, 0 * scale))


def hypergeometric(x: Expr, m: Expr, n: Expr, k: Expr) -> Expr:
    return lchoose(m, x) + lchoose(n, k - x) - lchoose(m + n, k)


def normal(x: Expr, mean: Expr, sd: Expr) -> Expr:
    z = (x - mean) / sd
    return select(sd > 0, -0.5 * z * z - (log(sd) + _LOG_ROOT_TWO_PI), _point_mass(x, mean))


def log_normal(x: Expr, meanlog: Expr, sdlog: Expr) -> Expr:
    return select(x > 0, normal(log(x), meanlog, sdlog) - log(x), -math.inf)


def poisson(x: Expr, mean: Expr) -> Expr:
    plain = times_log(x, log(mean)) - mean - lgamma(x + 1)
    # For huge counts the plain form is a small difference of huge terms.
    saddle = x * log1p((mean - x) / x) - (mean - x)
    saddle = saddle - (stirling_error(x) + 0.5 * log(x) + _LOG_ROOT_TWO_PI)
    return select(x > 1e7, select(mean > 0.5 * x, saddle, plain), plain)


def negative_binomial(x: Expr, size: Expr, mu: Expr) -> Expr:
    ways = log_rising(size, x) - lgamma(x + 1)
    density = ways + times_log(x, log(mu / (size + mu))) - size * log1p(mu / size)
    empty = select(equal(x, 0), 0, -math.inf)
    return select(size > 0, select(size < math.inf, density, poisson(x, mu)), empty)


def normal_mass(low: Expr, high: Expr) -> Expr:
    """Between two standard scores, taken on the side where the tail keeps its digits."""
    return pnorm(select(low > 0, -low, high)) - pnorm(select(low > 0, -high, low))


def truncated_normal(x: Expr, mean: Expr, sd: Expr, low: Expr, high: Expr) -> Expr:
    return normal(x, mean, sd) - log(normal_mass(*standard_limits(mean, sd, low, high)))


def standard_limits(mean: Expr, sd: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    # An infinite limit is kept out of the arithmetic, where it would spoil a gradient.
    return (
        select(low > -math.inf, (low - mean) / sd, -math.inf),
        select(high < math.inf, (high - mean) / sd, math.inf),
    )


def weibull(x: Expr, shape: Expr, scale: Expr) -> Expr:
    return log(shape / scale) + times_log(shape - 1, log(x / scale)) - power(x / scale, shape)


def zero_inflated(x: Expr, pi0: Expr, plain: Expr) -> Expr:
    at_zero = select(pi0 > 0, log(pi0 + (1 - pi0) * exp(plain)), log1p(-pi0) + plain)
    return select(equal(x, 0), at_zero, log1p(-pi0) + plain)
