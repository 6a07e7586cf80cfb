"""Exact quantiles of the binomial and Poisson distributions.

One code serves both: a Poisson count is a binomial one with `n` infinite and `p` zero. Always
`p <= 1/2`. A tile is guessed at once, and a lane that is too close to call is worked out alone.
"""

from __future__ import annotations

import math

from motes_numba._runtime.functions import exp, log, log1p, qnorm
from motes_numba._runtime.vocabulary import (
    INF,
    LANES,
    Real,
    Tile,
    anywhere,
    fabs,
    floor,
    fma,
    lgamma,
    maximum,
    minimum,
    multiply_add,
    polynomial,
    routine,
    sqrt,
    tile,
    where,
    with_lane,
)

_SMALL_MEAN = 12.0  # below it, masses are summed from zero
_SAFE_SUM = 1 - 1e-9  # rounding cannot keep a sum of masses below this
_HUGE_VARIANCE = 1e6  # above it, the expansion is as precise as a sum of masses
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)
_TWO_PI = 2 * math.pi


@routine
def log_poisson_mass(x: float, mean: float) -> float:
    """In the saddle-point form of Loader (2000), which keeps its digits for huge counts."""
    if x == 0.0:
        return -mean
    if x < 30.0:
        return x * log(mean) - mean - lgamma(x + 1.0)
    deviance = x * log1p((x - mean) / mean) - (x - mean)
    return -deviance - polynomial(1.0 / (x * x), _STIRLING_SERIES) / x - log(_TWO_PI * x) / 2.0


@routine
def _excess(w: Real, sd: Real, inverse_sd: Real, p: Real) -> Real:
    """How far the quantile, before it is rounded down, lies above the mean.

    This is the expansion of Giles and Beentjes (2024) about the normal quantile `w`.
    """
    pq, skew, square = p * (1.0 - p), 1.0 - 2.0 * p, w * w
    first = multiply_add(skew, square, 2.0 + 2.0 * p) * (1 / 6)
    second = w * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72)
    third = skew * (2.0 + pq) * polynomial(square, (-16 / 1620, 7 / 1620, 3 / 1620))
    return sd * w + multiply_add(multiply_add(third, inverse_sd, second), inverse_sd, first)


@routine
def reaches(k: float, u: float, n: float, p: float, mean: float) -> bool:
    """Whether the distribution function at `k` is at least `u`, from the tail on `k`'s side."""
    if k < 0.0 or k >= n:
        return k >= 0.0
    lower = k + 1.0 < mean
    j = k if lower else k + 1.0
    log_mass = log_poisson_mass(j, mean)
    if n < INF:
        log_mass += log_poisson_mass(n - j, n - mean) - log_poisson_mass(n, n)
    mass, tail = exp(log_mass), 0.0
    while mass > 1e-18 * tail:
        tail += mass
        if lower:
            mass *= j * (1.0 - p) / (mean - (j - 1.0) * p)
            j -= 1.0
        else:
            mass *= (mean - j * p) / ((j + 1.0) * (1.0 - p))
            j += 1.0
    return tail >= u if lower else tail <= 1.0 - u


@routine
def exact_quantile(u: float, n: float, p: float, mean: float) -> float:
    k = floor(mean)
    if mean >= _SMALL_MEAN:
        sd = sqrt(mean * (1.0 - p))
        # Kept apart from its whole part, a mean of 1e15 still has digits after the point.
        fraction = fma(n, p, -k) if n < INF else mean - k
        k += floor(fraction + _excess(qnorm(u), sd, 1.0 / sd, p))
        if sd * sd > _HUGE_VARIANCE:
            return k
        k = minimum(maximum(k, 0.0), n)
    if reaches(k, u, n, p, mean):
        while reaches(k - 1.0, u, n, p, mean):
            k -= 1.0
        return k
    while not reaches(k + 1.0, u, n, p, mean):
        k += 1.0
    return k + 1.0


@routine
def _sum_from_zero(u: Tile, n: Tile, p: Tile, mean: Tile) -> Tile:
    """For small means. Lanes where `u` is negative take no part, and give 0."""
    mass = exp(where(u < 0.0, 0.0, where(p > 0.0, n * log1p(-p), -mean)))
    odds, ratio = p / (1.0 - p), where(u < 0.0, 0.0, mean / (1.0 - p))
    odds = where(u < 0.0, 0.0, odds)
    rest, k, j = u - mass, tile(0.0), 0.0
    while anywhere(rest > 0.0):
        k += where(rest > 0.0, 1.0, 0.0)
        mass *= multiply_add(odds, -j, ratio) * (1.0 / (j + 1.0))
        rest -= mass
        j += 1.0
    return k


@routine
def _guess(u: Tile, p: Tile, mean: Tile) -> Tile:
    """For large means: the quantile, or -1 where the error of the expansion leaves it in doubt."""
    w, sd = qnorm(u), sqrt(mean * (1.0 - p))
    inverse_sd = 1.0 / sd
    quantile = mean + _excess(w, sd, inverse_sd, p)
    error = polynomial(w * w, (0.03, 0.03, 0.0075, 0.0005)) * (inverse_sd * inverse_sd * inverse_sd)
    error = multiply_add(mean, 1e-15, error)
    k = floor(quantile - error)
    return where((quantile + error < k + 1.0) & (fabs(w) < sd), k, -1.0)


@routine
def _quantile(u: Tile, n: Tile, p: Tile, mean: Tile) -> Tile:
    k = tile(0.0)
    if not anywhere(u >= 1.0 - mean):
        return k
    if anywhere((mean < _SMALL_MEAN) & (u >= 1.0 - mean)):
        k = _sum_from_zero(where((mean < _SMALL_MEAN) & (u < _SAFE_SUM), u, -1.0), n, p, mean)
        k = where((u < _SAFE_SUM) | (u < 1.0 - mean), k, -1.0)
    if anywhere(mean >= _SMALL_MEAN):
        k = where(mean >= _SMALL_MEAN, _guess(u, p, mean), k)
    if anywhere(k < 0.0):
        for lane in range(LANES):
            if k[lane] < 0.0:
                k = with_lane(k, lane, exact_quantile(u[lane], n[lane], p[lane], mean[lane]))
    return k


@routine
def _binomial_quantile(u: Tile, n: Tile, p: Tile) -> Tile:
    rarer = where(p > 0.5, 1.0 - p, p)
    k = _quantile(where(p > 0.5, 1.0 - u, u), n, rarer, n * rarer)
    return where(p > 0.5, n - k, k)


@routine
def _poisson_quantile(u: Tile, mean: Tile) -> Tile:
    return _quantile(u, tile(INF), tile(0.0), mean)
