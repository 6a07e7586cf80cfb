"""The options that every kind of run shares."""

# ruff: noqa: RUF009  (`_option` is `field`)
from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

import numpy as np

from motes._data.calendar import Calendar, is_date, show_time
from motes._data.coords import Coords, read_coords
from motes._run.windows import Windows, read_windows
from motes.errors import ParameterError, suggest

Check = Callable[[str, Any], Any]
"""From an option's name and the user's value, the value to keep."""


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
    solver: str
    dynamics: str
    coords: Mapping[str, Iterable[Any]] | None
    windows: Mapping[str, float | str] | None
    ignore_extra_pars: bool


def _require(holds: bool, name: str, value: Any, kind: str) -> None:
    if not holds:
        raise ParameterError(f"{name} must be {kind}, not {value!r}.")


def whole_number(name: str, value: Any, least: int, most: int = 2**53) -> int:
    whole = isinstance(value, numbers.Real) and least <= float(value) <= most and not value % 1
    _require(whole, name, value, f"a whole number, {least} or more")
    return int(value)


def _whole(least: int) -> Check:
    return lambda name, value: whole_number(name, value, least)


def _positive(name: str, value: Any) -> float:
    holds = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    _require(holds, name, value, "a number above 0")
    return float(value)


def _time(name: str, value: Any) -> float | str:
    if is_date(value):
        return show_time(Calendar(value).origin, True)
    holds = isinstance(value, numbers.Real) and math.isfinite(value)
    _require(holds, name, value, "a finite number")
    return float(value)


def _flag(name: str, value: Any) -> bool:
    _require(isinstance(value, bool | np.bool_), name, value, "True or False")
    return bool(value)


def _name(*choices: str) -> Check:
    def check(name: str, value: Any) -> Any:
        holds = isinstance(value, str) and (not choices or value in choices)
        _require(holds, name, value, " or ".join(map(repr, choices)) or "a name")
        return value

    return check


def choose_seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        message = f"The seed is a whole number from 0 to 2**64 - 1 or a Generator, not {seed!r}."
        raise ParameterError(message)
    return int(seed)


def _option(default: Any, check: Check, about: str) -> Any:
    return field(default=default, metadata={"check": check, "about": about})


@dataclass(frozen=True)
class Options:
    """Checked, and with the seed chosen. A date for `t0` is kept as text, and is model time 0.

    A new option is a field here and a line of `RunOptions`. Docstrings, the manual's table, saved
    fits and checkpoints follow.
    """

    t0: float | str = _option(
        0.0, _time,
        "The starting time, or a date. With dated data it is one interval before the first row",
    )  # fmt: skip
    dt: float | None = _option(
        None, _positive,
        "The length of a step: 1, unless the model sets it. A model with `deriv` needs none",
    )  # fmt: skip
    seed: int = _option(
        0, lambda _, seed: choose_seed(seed),
        "A whole number or a NumPy `Generator`. If there is none, one is chosen and recorded",
    )  # fmt: skip
    chain: int = _option(
        0, _whole(0), "Which of a seed's independent sets of random streams to use"
    )
    backend: str = _option(
        "auto", _name(), '`"c"`, `"numba"` or `"numpy"`; `"auto"` takes the fastest that works here'
    )
    n_threads: int | None = _option(
        None, _whole(1), "The most threads to use; by default, as many as help"
    )
    deterministic: bool = _option(False, _flag, "Replace each draw by its mean")
    fit_steps: bool = _option(
        False, _flag, "Cut each interval into the fewest equal steps no longer than `dt`"
    )
    rtol: float = _option(
        1e-6, _positive, "The relative error that the ODE solver allows in a step"
    )
    atol: float = _option(1e-8, _positive, "The absolute error that it allows")
    max_steps: int = _option(
        50_000, _whole(1), "The most steps that it may try between two output times"
    )
    solver: str = _option(
        "auto", _name("auto", "dopri", "rodas"),
        'The ODE method: `"dopri"` is explicit, `"rodas"` is for stiff equations, and `"auto"` '
        "switches between them as needed",
    )  # fmt: skip
    dynamics: str = _option(
        "binomial", _name("binomial", "ode", "gillespie"),
        'How to run flows: `"binomial"` steps of `dt`, their mean as an `"ode"`, or exactly, one '
        'event at a time, by `"gillespie"`',
    )  # fmt: skip
    coords: Coords = _option(
        Coords(), read_coords,
        'Labels for the arrays\' axes, by the name that sizes them: `{"n_age": ["0-4", "5+"]}`',
    )  # fmt: skip
    windows: Windows = _option(
        Windows(), read_windows,
        'The time that each count covers, by stream: `{"cases": 7, "deaths": "month"}`',
    )  # fmt: skip
    ignore_extra_pars: bool = _option(
        False, _flag, "Pass over entries of the parameters that the model does not have"
    )

    @property
    def start(self) -> float:
        return 0.0 if isinstance(self.t0, str) else self.t0

    @property
    def calendar(self) -> Calendar | None:
        return Calendar(self.t0) if isinstance(self.t0, str) else None

    def as_dict(self) -> dict[str, Any]:
        """As plain values. Those after `max_steps` are left out while they have their defaults.

        A checkpoint lists these, and one made before an option existed is still of the same fit.
        """
        names = list(_FIELDS)
        always = names[: names.index("max_steps") + 1]
        return {
            name: dict(value) if isinstance(value, Mapping) else value
            for name, value in vars(self).items()
            if name in always or value != _FIELDS[name].default
        }


_FIELDS = {option.name: option for option in fields(Options)}
ABOUT: dict[str, str] = {name: option.metadata["about"] for name, option in _FIELDS.items()}
SAVED = tuple(name for name in _FIELDS if name not in ("backend", "n_threads"))
"""The options that a saved fit keeps. The others belong to a machine, and are chosen anew."""


def read_options(given: Mapping[str, Any], others: tuple[str, ...] = ()) -> Options:
    """`others` are the caller's own options, which a misspelt name may have meant."""
    checked = {}
    for name, value in given.items():
        if name not in _FIELDS:
            hint = suggest(name, [*_FIELDS, *others], f"The options are: {', '.join(_FIELDS)}.")
            raise ParameterError(f"There is no option '{name}'.", hint=hint)
        if value is not None:
            checked[name] = _FIELDS[name].metadata["check"](name, value)
    checked["seed"] = choose_seed(checked.get("seed"))
    return Options(**checked)
