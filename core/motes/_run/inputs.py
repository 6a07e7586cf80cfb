"""Parameters as users hold them, with dates, labels and spare entries, made into plain numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._data.calendar import is_real_date
from motes._data.coords import axes_of, in_model_order
from motes._run.options import Options
from motes._run.parameters import Pars
from motes.errors import ParameterError
from motes.protocols import Parameter, PerParticle


def plain_pars(pars: Pars, parameters: Mapping[str, Parameter], options: Options) -> Pars:
    """One set of a model's parameters. A size that has no default is the number of its labels."""
    return _sizes(parameters, options) | {
        name: _plain(name, value, options) if name in parameters else value
        for name, value in pars.items()
        if name in parameters or not options.ignore_extra_pars
    }


def plain_fixed(fixed: Any, parameters: Mapping[str, Parameter], options: Options) -> Any:
    """A fit's `fixed`. Spare numbers stay, since a prior or a transform may read them."""
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping):
        each = isinstance(fixed, list | tuple)
        return [plain_fixed(own, parameters, options) for own in fixed] if each else fixed
    if fixed and parameters.keys().isdisjoint(fixed):
        tables = [own for own in fixed.values() if isinstance(own, Mapping)]
        if len(tables) == len(fixed) and not any(map(parameters.keys().isdisjoint, tables)):
            return {group: plain_fixed(own, parameters, options) for group, own in fixed.items()}
    return _sizes(parameters, options) | {
        name: plain_values(value, options, name)
        for name, value in fixed.items()
        if name in parameters or not options.ignore_extra_pars or _is_numeric(value)
    }


def plain_values(given: Any, options: Options, name: str = "") -> Any:
    """A fit's `start` or `bounds`: dicts by name or group, and lists or pairs, to any depth."""
    if isinstance(given, Mapping):
        return {key: plain_values(own, options, name or key) for key, own in given.items()}
    if isinstance(given, list | tuple) and not all(type(x) in (int, float) for x in given):
        return [plain_values(own, options, name) for own in given]
    return _plain(name, given, options)


def _sizes(parameters: Mapping[str, Parameter], options: Options) -> dict[str, Any]:
    needed = (name for name in options.coords if name in parameters and parameters[name].required)
    return {name: len(options.coords[name]) for name in needed}


def _is_numeric(value: Any) -> bool:
    try:
        return not np.isnan(np.array(value, dtype=float)).any()
    except (TypeError, ValueError):
        return False


def _plain(name: str, value: Any, options: Options) -> Any:
    if type(value) in (float, int):
        return value
    if isinstance(value, PerParticle):
        return PerParticle(_plain(name, value.values, options))
    wanted, given = options.coords.axes.get(name, ()), axes_of(value)
    if wanted and (lead := len(given) - len(wanted)) >= 0:  # particles or groups may come first
        array, what = np.asarray(value), f"'{name}'"
        value = in_model_order(array, given[lead:], wanted, what, ParameterError, lead)
    if not is_real_date(value):
        return value
    if options.calendar is None:
        raise ParameterError(
            f"'{name}' is given as a date, but the run has no dates.",
            hint='Pass a date for t0, such as t0="2021-03-01". Dates then count the days since it.',
        )
    # A list may mix numbers with dates, and NumPy would make text of them all.
    cells = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    try:
        return options.calendar.to_times(cells)
    except ParameterError as fault:
        raise ParameterError(f"In '{name}', {fault.message}", hint=fault.hint) from None
