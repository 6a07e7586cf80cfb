"""Mathematical functions: those that C lacks, and those that are worth having on whole tiles.

A double and a lane of a tile go through the same operations, and so give the same bits.
"""

from __future__ import annotations

import math

from motes_numba._runtime.vocabulary import (
    INF,
    NAN,
    Pointer,
    Real,
    anywhere,
    fabs,
    floor,
    fmod,
    from_bits,
    multiply_add,
    polynomial,
    real,
    routine,
    sqrt,
    tan,
    to_bits,
    trunc,
    where,
)

# log(2) in two parts. The first is short, so its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E, _HALF_LOG_2 = 1 / math.log(2), math.log(2) / 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_FRACTION_BITS = (1 << 52) - 1
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(1, 12))
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_PI = math.pi

# The three rational functions of Wichura (1988), algorithm AS 241.
# fmt: off
_CENTRE_TOP = (
    3.3871328727963666080e0, 1.3314166789178437745e2, 1.9715909503065514427e3,
    1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
    3.3430575583588128105e4, 2.5090809287301226727e3)
_CENTRE_BOTTOM = (
    1.0, 4.2313330701600911252e1, 6.8718700749205790830e2, 5.3941960214247511077e3,
    2.1213794301586595867e4, 3.9307895800092710610e4, 2.8729085735721942674e4,
    5.2264952788528545610e3)
_TAIL_TOP = (
    1.42343711074968357734e0, 4.63033784615654529590e0, 5.76949722146069140550e0,
    3.64784832476320460504e0, 1.27045825245236838258e0, 2.41780725177450611770e-1,
    2.27238449892691845833e-2, 7.74545014278341407640e-4)
_TAIL_BOTTOM = (
    1.0, 2.05319162663775882187e0, 1.67638483018380384940e0, 6.89767334985100004550e-1,
    1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4,
    1.05075007164441684324e-9)
_FAR_TOP = (
    6.65790464350110377720e0, 5.46378491116411436990e0, 1.78482653991729133580e0,
    2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
    2.71155556874348757815e-5, 2.01033439929228813265e-7)
_FAR_BOTTOM = (
    1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1, 1.48753612908506148525e-2,
    7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7,
    2.04426310338993978564e-15)
# fmt: on


@routine
def _two_to(exponent: Real) -> Real:
    result: Real = from_bits(to_bits(exponent + (_ROUNDER + 1023.0)) << 52)
    return result


@routine
def exp(x: Real) -> Real:
    x = where(x > 710.0, 710.0, where(x < -746.0, -746.0, x))
    k = multiply_add(x, _LOG2_E, _ROUNDER) - _ROUNDER
    high = multiply_add(k, -_LOG_2_HIGH, x)
    low = k * -_LOG_2_LOW
    r = high + low
    head = 1.0 + high
    fraction = head + (multiply_add(r * r, polynomial(r, _EXP_SERIES), low) + (1.0 - head + high))
    if not anywhere(fabs(k) > 1000.0):
        return fraction * _two_to(k)
    half = trunc(k * 0.5)
    return fraction * _two_to(half) * _two_to(k - half)


@routine
def expm1(x: Real) -> Real:
    near = multiply_add(x * x, polynomial(x, _EXP_SERIES), x)
    if not anywhere(fabs(x) > _HALF_LOG_2):
        return near
    return where(fabs(x) > _HALF_LOG_2, exp(x) - 1.0, near)


@routine
def _log_of_normal(x: Real, shift: Real) -> Real:
    """`log(x * 2**shift)`, for `x` positive, finite and not subnormal."""
    bits = to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    k: Real = from_bits((bits >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023.0) + shift
    f: Real = from_bits((bits & _FRACTION_BITS) + _ROOT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    half_square = 0.5 * f * f
    series = multiply_add(s * s, polynomial(s * s, _ATANH_SERIES), half_square)
    return multiply_add(k, _LOG_2_HIGH, f - (half_square - multiply_add(s, series, k * _LOG_2_LOW)))


@routine
def log(x: Real) -> Real:
    tiny = x < 1e-300
    result = _log_of_normal(where(tiny, x * 2.0**60, x), where(tiny, -60.0, 0.0))
    return where(x > 0.0, where(x < INF, result, x), where(x >= 0.0, -INF, NAN))


@routine
def log1p(x: Real) -> Real:
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + where(fabs(lost) < 1.0, lost, 0.0)


@routine
def qnorm(u: Real) -> Real:
    centred = u - 0.5
    r = 0.180625 - centred * centred
    top, bottom = centred * polynomial(r, _CENTRE_TOP), polynomial(r, _CENTRE_BOTTOM)
    if anywhere(r < 0.0):
        depth = sqrt(-log(where(centred < 0.0, u, 1.0 - u)))
        far_top, far_bottom = (
            polynomial(depth - 1.6, _TAIL_TOP),
            polynomial(depth - 1.6, _TAIL_BOTTOM),
        )
        if anywhere(depth > 5.0):
            far_top = where(depth > 5.0, polynomial(depth - 5.0, _FAR_TOP), far_top)
            far_bottom = where(depth > 5.0, polynomial(depth - 5.0, _FAR_BOTTOM), far_bottom)
            far_top = where(depth >= INF, INF, far_top)
            far_bottom = where(depth >= INF, 1.0, far_bottom)
        top = where(r < 0.0, where(centred < 0.0, -far_top, far_top), top)
        bottom = where(r < 0.0, far_bottom, bottom)
    return top / bottom


@routine
def digamma(x: float) -> float:
    result = 0.0
    if x == 0.0:
        return -1.0 / x
    if x < 0.0:
        if x == floor(x):
            return NAN
        result = -_PI / tan(_PI * (x - trunc(x)))
        x = 1.0 - x
    while x < 10.0:
        result -= 1.0 / x
        x += 1.0
    return result + log(x) - 0.5 / x - polynomial(1.0 / (x * x), _DIGAMMA_SERIES) / (x * x)


@routine
def mod(x: float, divisor: float) -> float:
    """With the sign of the divisor."""
    rest = fmod(x, divisor)
    if rest == 0.0:
        return 0.0 / divisor
    return rest + divisor if (rest < 0.0) != (divisor < 0.0) else rest


@routine
def search(knots: Pointer[float], size: int, value: float) -> float:
    """How many of the increasing `knots` are at most `value`."""
    low, high = 0, size
    while low < high:
        middle = (low + high) >> 1
        if knots[middle] > value:
            high = middle
        else:
            low = middle + 1
    return real(low)
