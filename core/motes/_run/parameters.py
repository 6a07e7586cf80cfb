"""Checking the values that users give for parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from motes.errors import ParameterError, Place, suggest
from motes.protocols import Floats, Parameter, PerParticle

Pars = Mapping[str, Any]


@dataclass(frozen=True)
class Values:
    """Every parameter's value. Those in `own` have a leading particle axis."""

    common: dict[str, Floats]
    own: dict[str, Floats]

    def as_pars(self) -> dict[str, Any]:
        return self.common | {name: PerParticle(value) for name, value in self.own.items()}


def split_groups(pars: Any) -> tuple[list[Pars], list[Any] | None]:
    """Each group's parameters, and the groups' names if there are groups."""
    if pars is None:
        return [{}], None
    if getattr(pars, "ndim", 0) == 1 and hasattr(pars, "to_dict"):  # a row of a data frame
        return [pars.to_dict()], None
    groups: Sequence[Any] = ()
    if isinstance(pars, Mapping):
        if not any(isinstance(value, Mapping) for value in pars.values()):
            return [pars], None
        groups = list(pars.values())
    elif isinstance(pars, list | tuple):
        groups = pars
    if not groups or not all(isinstance(group, Mapping) for group in groups):
        hint = 'Write {"beta": 0.3}; or, for groups, a list or dict of such dicts.'
        raise ParameterError(f"The parameters must be a dict, not {pars!r:.80}.", hint=hint)
    return list(groups), list(pars) if isinstance(pars, Mapping) else list(range(len(groups)))


def for_each_group(pars: Any, groups: Sequence[Any]) -> list[Pars]:
    """One dict serves all of these groups; a list goes by position, and a dict of dicts by name."""
    each, names = split_groups(pars)
    if names is None:
        return each * len(groups)
    by_name = {str(name): own for name, own in zip(names, each, strict=True)}
    if isinstance(pars, Mapping) and by_name.keys() == set(map(str, groups)):
        return [by_name[str(group)] for group in groups]
    if not isinstance(pars, Mapping) and len(each) == len(groups):
        return each
    given = ", ".join(by_name) if isinstance(pars, Mapping) else f"{len(each)} groups"
    wanted = ", ".join(map(str, groups))
    raise ParameterError(f"There are parameters for {given}, but the groups are {wanted}.")


def read_values(
    pars: Pars,
    parameters: Mapping[str, Parameter],
    places: Mapping[str, Place],
    n_particles: int,
    *,
    partial: bool = False,
) -> Values:
    """With `partial`, a parameter that has no value is left out rather than refused."""
    values = Values({}, {})
    for name in pars:
        if name not in parameters:
            listed = f"The parameters are: {', '.join(list(parameters)[:40]) or 'none'}."
            hint = suggest(name, parameters, listed)
            if name in places:
                hint = f"The model sets '{name}' itself. To vary it, write {name} <- parameter()."
            hint = f"{hint} To pass over such entries, use ignore_extra_pars=True."
            raise ParameterError(f"The model has no parameter '{name}'.", hint=hint)
    missing = [n for n, p in parameters.items() if p.required and pars.get(n) is None]
    if missing and not partial:
        listed = ", ".join(f"'{name}'" for name in missing[:20]) + ", ..." * (len(missing) > 20)
        hint = "Give it in the parameters, or give it a default in the model."
        raise ParameterError(
            f"No value was given for {listed}.", hint=hint, place=places.get(missing[0])
        )
    for name, parameter in parameters.items():
        value = pars.get(name)
        if isinstance(value, PerParticle):
            values.own[name] = own = _checked(parameter, value.values, places.get(name))
            if own.shape[:1] != (n_particles,):
                message = f"'{name}' has shape {own.shape}, but there are {n_particles} particles."
                raise ParameterError(message, hint="PerParticle takes a value for each particle.")
        elif value is not None or not parameter.required:
            given = parameter.default if value is None else value
            values.common[name] = _checked(parameter, given, places.get(name))
    return values


def _checked(parameter: Parameter, value: Any, place: Place | None) -> Floats:
    def refusal(words: str) -> ParameterError:
        return ParameterError(f"'{parameter.name}' {words}.", place=place, code="parameter")

    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise refusal(f"must be a number or an array of numbers, not {value!r:.60}") from None
    faults = {
        "must not be NaN": np.isnan(array),
        f"must be at least {parameter.min:g}": array < parameter.min,
        f"must be at most {parameter.max:g}": array > parameter.max,
    }
    if parameter.type != "real":
        faults["must be a whole number"] = array != np.round(array)
    if parameter.type == "logical":
        faults["must be True or False"] = (array != 0) & (array != 1)
    for words, wrong in faults.items():
        if wrong.any():
            where = f" at {np.argwhere(wrong)[0].tolist()}" if array.ndim else ""
            raise refusal(f"{words}, but is {array[wrong][0]:.12g}{where}")
    return array


def shaped(name: str, value: Floats, shape: tuple[int, ...], place: Place | None) -> Floats:
    if value.shape == shape:
        return value
    if value.size == 1 and all(length == 1 for length in shape):
        return value.reshape(shape)
    hint = "Transpose it." if value.shape == shape[::-1] else None
    if not shape:
        hint = "For groups, pass a list of dicts. For a value each, wrap it in motes.PerParticle."
    has, wanted = (f"shape {s}" if s else "one number" for s in (value.shape, shape))
    message = f"'{name}' must have {wanted}, but has {has}."
    raise ParameterError(message, hint=hint, place=place, code="parameter")
