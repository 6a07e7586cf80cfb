"""The C runtime has its own elementary functions. Here they answer to 40-digit arithmetic."""

import functools

import mpmath
import numpy as np
import pytest

from motes import ir
from support import programs

RANDOM = np.random.default_rng(1).random(150)
SMALL = 10 ** (-20 * RANDOM)
UNIT = np.concatenate([RANDOM, SMALL, 1 - SMALL[SMALL > 1e-15]])
WIDE = np.concatenate([UNIT, 30 * RANDOM, 10 ** (300 * RANDOM)])


def signed(*parts):
    return np.concatenate([*parts, *(-part for part in parts)])


CASES = {
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "tanh"), signed(UNIT, 700 * RANDOM)),
    **dict.fromkeys(("log", "log2", "log10"), np.concatenate([WIDE, 1 / WIDE, [5e-324]])),
    **dict.fromkeys(
        ("sin", "cos", "tan"), signed(UNIT, 1e5 * RANDOM, np.pi / 2 * np.arange(1, 50))
    ),
    **dict.fromkeys(("asin", "acos", "atanh"), signed(UNIT[UNIT < 1])),
    **dict.fromkeys(("atan", "asinh"), signed(WIDE)),
    **dict.fromkeys(("erf", "erfc"), signed(UNIT, 25 * RANDOM)),
    "log1p": np.concatenate([WIDE, -UNIT[UNIT < 1]]),
    "acosh": 1 + WIDE,
    "lgamma": WIDE,
    "tgamma": signed(RANDOM, 170 * RANDOM),
}
EXACT = {"lgamma": mpmath.loggamma, "tgamma": mpmath.gamma, "log2": lambda x: mpmath.log(x, 2)}


@functools.cache
def engine():
    body = [
        ir.Store(programs.state(k), ir.Op(name, (programs.state(k),)))
        for k, name in enumerate(CASES)
    ]
    return programs.compiled("c", programs.program(len(CASES), update=ir.Kernel(tuple(body))))


def computed(name, x):
    work = programs.job(np.tile(x, (len(CASES), 1)))
    assert engine().bind(work)() is None
    return work.state[list(CASES).index(name)]


@pytest.mark.parametrize("name", CASES)
def test_a_function_is_right_to_its_last_digits(name):
    exact = EXACT.get(name) or getattr(mpmath, name)
    with mpmath.workdps(40):
        expected = [float(exact(mpmath.mpf(x))) for x in CASES[name]]
    tolerance = {"tgamma": 5e-15, "lgamma": 2e-15, "erfc": 2e-15}.get(name, 1e-15)
    np.testing.assert_allclose(computed(name, CASES[name]), expected, rtol=tolerance)


def test_whole_answers_come_out_whole():
    k = np.arange(23.0)
    np.testing.assert_array_equal(computed("log10", [float(10**n) for n in range(23)]), k)
    np.testing.assert_array_equal(computed("log2", np.ldexp(1.0, -40 * np.arange(23))), -40 * k)
    np.testing.assert_array_equal(computed("tgamma", k + 1), np.cumprod(np.maximum(k, 1)))
