"""What every model shares, compiled once. The names here are those that generated kernels use."""

# ruff: noqa: F401

from motes_numba._runtime import driver
from motes_numba._runtime.draws import (
    binomial,
    gamma,
    hypergeometric,
    normal,
    poisson,
    qbinom,
    qpois,
    uniform,
)
from motes_numba._runtime.functions import digamma, exp, expm1, log, log1p, mod, qnorm, search
from motes_numba._runtime.kernels import (
    hold_streams,
    rewind_idle_streams,
    routine_fails,
    told_to_stop,
)
from motes_numba._runtime.vocabulary import *  # noqa: F403
