"""The six primitive draws of `motes.ir.Draw`, by the methods that the NumPy backend states."""

from __future__ import annotations

from motes_numba._runtime.counts import _binomial_quantile, _poisson_quantile, log_poisson_mass
from motes_numba._runtime.functions import exp, log, log1p, qnorm
from motes_numba._runtime.vocabulary import (
    Pointer,
    Tile,
    Words,
    anywhere,
    floor,
    from_bits,
    minimum,
    routine,
    sqrt,
    tile,
    where,
)

_ONE_BITS = 0x3FF << 52
_GOLDEN = 0x9E3779B97F4A7C15 - (1 << 64)


@routine
def _next_word(streams: Pointer[Words]) -> Words:
    """xoshiro256**."""
    a, b, c, d = streams[0], streams[1], streams[2], streams[3]
    scaled = b * 5
    c, d = c ^ a, d ^ b
    streams[0] = a ^ d
    streams[1] = b ^ c
    streams[2] = c ^ (b << 17)
    streams[3] = (d << 45) | (d >> 19)
    return ((scaled << 7) | (scaled >> 57)) * 9


@routine
def _to_uniform(word: Words) -> Tile:
    from_one_to_two: Tile = from_bits((word >> 12) | _ONE_BITS)
    return from_one_to_two - (1.0 - 2.0**-53)


@routine
def side_uniform(seed: Words, position: int) -> Tile:
    """Uniform number `position`, from 1, of the splitmix64 sequence of each seed."""
    z = seed + position * _GOLDEN
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return _to_uniform(z ^ (z >> 31))


@routine
def uniform(streams: Pointer[Words]) -> Tile:
    return _to_uniform(_next_word(streams))


@routine
def normal(streams: Pointer[Words]) -> Tile:
    return qnorm(uniform(streams))


@routine
def binomial(streams: Pointer[Words], n: Tile, p: Tile) -> Tile:
    return _binomial_quantile(uniform(streams), n, p)


@routine
def poisson(streams: Pointer[Words], mean: Tile) -> Tile:
    return _poisson_quantile(uniform(streams), mean)


@routine
def qbinom(streams: Pointer[Words], u: Tile, n: Tile, p: Tile) -> Tile:
    _next_word(streams)
    return _binomial_quantile(u, n, p)


@routine
def qpois(streams: Pointer[Words], u: Tile, mean: Tile) -> Tile:
    _next_word(streams)
    return _poisson_quantile(u, mean)


@routine
def gamma(streams: Pointer[Words], shape: Tile) -> Tile:
    seed = _next_word(streams)
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    result, attempt = tile(-1.0), 1
    while anywhere(result < 0.0):
        x = qnorm(side_uniform(seed, 2 * attempt))
        y = x / sqrt(9.0 * d)
        excess = d * (3.0 * (log1p(y) - y) - y * y * (3.0 + y))
        accepted = (y > -1.0) & (log(side_uniform(seed, 2 * attempt + 1)) < x * x / 2.0 + excess)
        result = where(accepted & (result < 0.0), d * ((1.0 + y) * (1.0 + y) * (1.0 + y)), result)
        attempt += 1
    if anywhere(shape < 1.0):
        shrink = where(shape > 0.0, exp(log(side_uniform(seed, 1)) / shape), 0.0)
        result = where(shape < 1.0, result * shrink, result)
    return result


@routine
def log_table_mass(x: float, rare: float, taken: float, total: float) -> float:
    """Up to a constant: the four cells of the two-by-two table, as Poisson counts."""
    if not 0.0 <= x <= minimum(rare, taken):
        return -1e300
    common, share = total - rare, taken / total
    return (
        log_poisson_mass(x, rare * share)
        + log_poisson_mass(rare - x, rare * (1.0 - share))
        + log_poisson_mass(taken - x, common * share)
        + log_poisson_mass(common - taken + x, common * (1.0 - share))
    )


@routine
def hypergeometric(streams: Pointer[Words], m: Tile, n: Tile, k: Tile) -> Tile:
    seed, total = _next_word(streams), m + n
    rare, taken = minimum(m, n), minimum(k, total - k)
    p = rare / total
    variance = (total - taken) * taken * p * (1.0 - p) / (total - 1.0)
    width = 1.7155277699214135 * sqrt(variance + 0.5) + 0.8989161620588988
    result, attempt = where((rare > 0.0) & (taken > 0.0), -1.0, 0.0), 1
    mode = floor((taken + 1.0) * (rare + 1.0) / (total + 2.0))
    peak = tile(log_table_mass(where(result < 0.0, mode, -1.0), rare, taken, total))  # type: ignore[arg-type]
    while anywhere(result < 0.0):
        u, v = side_uniform(seed, 2 * attempt - 1), side_uniform(seed, 2 * attempt)
        x = where(result < 0.0, floor(taken * p + 0.5 + width * (v - 0.5) / u), -1.0)
        log_ratio = log_table_mass(x, rare, taken, total) - peak  # type: ignore[arg-type]
        result = where((x >= 0.0) & (2.0 * log(u) <= log_ratio), x, result)
        attempt += 1
    result = where(m > n, taken - result, result)
    return where(taken < k, m - result, result)
