"""The options that every kind of run shares."""

from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np

from motes._data.calendar import Calendar, is_date, show_time
from motes.errors import ParameterError, suggest


class RunOptions(TypedDict, total=False):
    t0: Any
    dt: float | None
    seed: int | np.random.Generator | None
    chain: int
    backend: str
    n_threads: int | None
    deterministic: bool
    fit_steps: bool
    rtol: float
    atol: float
    max_steps: int


ABOUT = {
    "t0": "The starting time, or a date. With dated data it is one interval before the first row",
    "dt": "The length of a step: 1, unless the model sets it. A model with `deriv` needs none",
    "seed": "A whole number or a NumPy `Generator`. If there is none, one is chosen and recorded",
    "chain": "Which of a seed's independent sets of random streams to use",
    "backend": '`"c"`, `"numba"` or `"numpy"`; `"auto"` takes the fastest that works here',
    "n_threads": "The most threads to use; by default, as many as help",
    "deterministic": "Replace each draw by its mean",
    "fit_steps": "Cut each interval into the fewest equal steps no longer than `dt`",
    "rtol": "The relative error that the ODE solver allows in a step",
    "atol": "The absolute error that it allows",
    "max_steps": "The most steps that it may try between two output times",
}


@dataclass(frozen=True)
class Options:
    """Checked, and with the seed chosen. A date for `t0` is kept as text, and is model time 0."""

    t0: float | str = 0.0
    dt: float | None = None
    seed: int = 0
    chain: int = 0
    backend: str = "auto"
    n_threads: int | None = None
    deterministic: bool = False
    fit_steps: bool = False
    rtol: float = 1e-6
    atol: float = 1e-8
    max_steps: int = 50_000

    @property
    def start(self) -> float:
        return 0.0 if isinstance(self.t0, str) else self.t0

    @property
    def calendar(self) -> Calendar | None:
        return Calendar(self.t0) if isinstance(self.t0, str) else None


def read_options(given: Mapping[str, Any], others: tuple[str, ...] = ()) -> Options:
    """`others` are the caller's own options, which a misspelt name may have meant."""
    known = [field.name for field in fields(Options)]
    checked: dict[str, Any] = {"seed": choose_seed(given.get("seed"))}
    for name, value in given.items():
        if name not in known:
            hint = suggest(name, [*known, *others], f"The options are: {', '.join(known)}.")
            raise ParameterError(f"There is no option '{name}'.", hint=hint)
        if value is None or name == "seed":
            continue
        if name == "t0" and is_date(value):
            checked[name] = show_time(Calendar(value).origin, True)
        elif name in ("t0", "dt", "rtol", "atol"):
            checked[name] = _real(name, value, -math.inf if name == "t0" else 0)
        elif name in ("chain", "n_threads", "max_steps"):
            checked[name] = whole_number(name, value, 0 if name == "chain" else 1)
        elif not isinstance(value, str if name == "backend" else bool | np.bool_):
            kind = "a name" if name == "backend" else "True or False"
            raise ParameterError(f"{name} must be {kind}, not {value!r}.")
        else:
            checked[name] = value if name == "backend" else bool(value)
    return Options(**checked)


def _real(name: str, value: Any, above: float) -> float:
    if not isinstance(value, numbers.Real) or not above < float(value) < math.inf:
        kind = "a number above 0" if above == 0 else "a finite number"
        raise ParameterError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: int = 2**53) -> int:
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most or value % 1:
        raise ParameterError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def choose_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        message = f"The seed is a whole number from 0 to 2**64 - 1 or a Generator, not {seed!r}."
        raise ParameterError(message)
    return int(seed)
