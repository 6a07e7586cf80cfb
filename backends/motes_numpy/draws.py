"""The six primitive draws, each a function of its arguments and one word per particle.

Written for plainness, on SciPy's distribution functions: this is what the other backends answer to.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from motes.backend.streams import splitmix64, to_uniform

Floats = NDArray[np.float64]
Words = NDArray[np.uint64]
Which = NDArray[np.intp]

_HUGE_VARIANCE = 4000**2


def normal(words: Words) -> Floats:
    return np.asarray(special.ndtri(to_uniform(words)))


def _least_count(
    reaches: Callable[[Floats, Which], NDArray[np.bool_]], guess: Floats, settled: NDArray[np.bool_]
) -> Floats:
    """The least `k >= 0` that `reaches`: gallop from any guess not `settled`, then bisect."""
    below, above = np.full_like(guess, -1.0), np.where(settled, guess, np.inf)
    which, probe, stride = np.flatnonzero(~settled), guess[~settled], 1.0
    while len(which):
        reached = reaches(probe, which)
        above[which[reached]] = probe[reached]
        below[which[~reached]] = probe[~reached]
        which = which[above[which] - below[which] > 1]
        low, high = below[which], above[which]
        middle = low + np.floor((high - low) / 2)
        probe = np.where(np.isinf(high), low + stride, np.maximum(high - stride, middle))
        stride *= 2
    return above


def _expansion(u: Floats, mean: Floats, p: Floats | float, excess: Floats | float = 0) -> Floats:
    """The quantile by the normal expansion of Giles and Beentjes, for a mean of `mean + excess`.

    It starts each search. It is also the answer for huge counts, where it is right to a millionth
    of one and SciPy's distribution functions are not.
    """
    w, pq, whole = special.ndtri(u), p * (1 - p), np.floor(mean)
    s = np.sqrt(mean * (1 - p))
    rest = (mean - whole) + excess + (2 + 2 * p + (1 - 2 * p) * w**2) / 6
    rest += w * (14 * pq - 2 - (1 + 2 * pq) * w**2) / (72 * np.maximum(s, 1))
    return np.asarray(np.maximum(whole + np.floor(rest + s * w), 0))


def _rounding_of_product(a: Floats, b: Floats) -> Floats:
    """What `a * b` lacks of the exact product (Dekker, 1971)."""
    a1, b1 = (x * (2**27 + 1) - (x * (2**27 + 1) - x) for x in (a, b))
    return ((a1 * b1 - a * b) + a1 * (b - b1) + (a - a1) * b1) + (a - a1) * (b - b1)


def qbinom(u: Floats, n: Floats, p: Floats) -> Floats:
    def reaches(k: Floats, i: Which) -> NDArray[np.bool_]:
        # Compare in the nearer tail, where the probabilities keep their digits.
        a, b, lower = k + 1, np.maximum(n[i] - k, 1), u[i] < 0.5
        reached: NDArray[np.bool_] = k >= n[i]
        reached[lower] |= special.betaincc(a[lower], b[lower], p[i][lower]) >= u[i][lower]
        reached[~lower] |= special.betainc(a[~lower], b[~lower], p[i][~lower]) <= 1 - u[i][~lower]
        return reached

    guess = np.minimum(_expansion(u, n * p, p, _rounding_of_product(n, p)), n)
    return _least_count(reaches, guess, n * p * (1 - p) > _HUGE_VARIANCE)


def qpois(u: Floats, mean: Floats) -> Floats:
    def reaches(k: Floats, i: Which) -> NDArray[np.bool_]:
        lower = special.gammaincc(k + 1, mean[i]) >= u[i]
        upper = special.gammainc(k + 1, mean[i]) <= 1 - u[i]
        return np.asarray(np.where(u[i] < 0.5, lower, upper))

    # Far above a large mean, SciPy cuts its series short.
    settled = (mean > _HUGE_VARIANCE) | ((mean > 1e6) & (u > 1 - 1e-5))
    return _least_count(reaches, _expansion(u, mean, 0), settled)


def _side_uniform(seeds: Words, position: int) -> Floats:
    """Uniform number `position`, from 1, of each side sequence."""
    return to_uniform(splitmix64(seeds, position))


def gamma(words: Words, shape: Floats) -> Floats:
    """Marsaglia and Tsang (2000). A shape of 0 gives 0.

    Side uniform 1 is kept to scale down a shape under 1. Attempt `j`, from 1, takes its normal as
    the quantile of uniform `2j`, and its test from uniform `2j + 1`.
    """
    d = np.where(shape < 1, shape + 1, shape) - 1 / 3
    result = np.empty_like(d)
    which, attempt = np.arange(len(d)), 1
    while len(which):
        x = special.ndtri(_side_uniform(words[which], 2 * attempt))
        y = x / np.sqrt(9 * d[which])
        # d (1 - v + log v) for v = (1 + y)^3, in a form that keeps its digits when d is huge.
        excess = d[which] * (3 * (np.log1p(y) - y) - y * y * (3 + y))
        done = (y > -1) & (
            np.log(_side_uniform(words[which], 2 * attempt + 1)) < x * x / 2 + excess
        )
        result[which[done]] = (d[which] * (1 + y) ** 3)[done]
        which, attempt = which[~done], attempt + 1
    return np.where(shape < 1, result * np.exp(np.log(_side_uniform(words, 1)) / shape), result)


def _log_poisson_mass(x: Floats, mean: Floats) -> Floats:
    """In the saddle-point form of Loader (2000), which keeps its digits for huge counts."""
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x
    deviance = x * np.log1p((x - mean) / mean) - (x - mean)
    plain = special.xlogy(x, mean) - mean - special.gammaln(x + 1)
    return np.where(x < 30, plain, -deviance - stirling - np.log(2 * np.pi * x) / 2)


def hypergeometric(words: Words, m: Floats, n: Floats, k: Floats) -> Floats:
    """The ratio of uniforms of Stadlober (1989), on the rarer colour and the smaller side.

    Attempt `j`, from 1, takes `u` from side uniform `2j - 1` and `v` from uniform `2j`.
    """
    total = m + n
    rare, taken = np.minimum(m, n), np.minimum(k, total - k)
    p, f = rare / total, taken / total
    variance = (total - taken) * taken * p * (1 - p) / (total - 1)
    centre = taken * p + 0.5
    width = 1.7155277699214135 * np.sqrt(variance + 0.5) + 0.8989161620588988
    mode = np.floor((taken + 1) * (rare + 1) / (total + 2))

    def log_mass(x: Floats, i: Which) -> Floats:
        """Up to a constant: the four cells of the two-by-two table, as Poisson counts."""
        common = total[i] - rare[i]
        return (
            _log_poisson_mass(x, rare[i] * f[i])
            + _log_poisson_mass(rare[i] - x, rare[i] * (1 - f[i]))
            + _log_poisson_mass(taken[i] - x, common * f[i])
            + _log_poisson_mass(common - taken[i] + x, common * (1 - f[i]))
        )

    result = np.zeros_like(total)
    which, attempt = np.flatnonzero((rare > 0) & (taken > 0)), 1
    while len(which):
        u, v = (_side_uniform(words[which], 2 * attempt - j) for j in (1, 0))
        x = np.floor(centre[which] + width[which] * (v - 0.5) / u)
        done = (x >= 0) & (x <= np.minimum(rare, taken)[which])
        done &= 2 * np.log(u) <= log_mass(x, which) - log_mass(mode[which], which)
        result[which[done]] = x[done]
        which, attempt = which[~done], attempt + 1
    result = np.where(m > n, taken - result, result)
    return np.where(taken < k, m - result, result)


PRIMITIVES: dict[str, Callable[..., Floats]] = {
    "uniform": to_uniform,
    "normal": normal,
    "binomial": lambda words, n, p: qbinom(to_uniform(words), n, p),
    "poisson": lambda words, mean: qpois(to_uniform(words), mean),
    "qbinom": lambda _, u, n, p: qbinom(u, n, p),
    "qpois": lambda _, u, mean: qpois(u, mean),
    "gamma": gamma,
    "hypergeometric": hypergeometric,
}
