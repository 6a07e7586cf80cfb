"""From the values that are fitted to the parameters that the model takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from motes._problem.layout import CellTable, Role
from motes._problem.priors.python import value_of
from motes._problem.priors.text import Text
from motes._problem.request import unknown_name
from motes.errors import FitError, ParameterError, suggest
from motes.protocols import PerParticle


class Inputs:
    """Adds the fixed values, splits the groups, and applies the user's transform."""

    def __init__(self, layout: CellTable) -> None:
        self._request = request = layout.request
        self.fixed = dict(request.fixed)
        self.varying = []
        for name, variable in layout.variables.items():
            variable.integer = bool(layout.table["integer"][variable.cells].all())
            if (layout.table["role"][variable.cells] == Role.CONSTANT).all():
                self.fixed[name] = value_of(variable, layout, layout.table["value"])
            else:
                self.varying.append(variable)
        own = [name for name, variable in layout.variables.items() if variable.per_group]
        self.per_group = frozenset([*own, *request.per_group])
        self.by_group = bool(self.per_group)
        names = {*self.fixed, *layout.variables}
        self._as_they_are = not request.transformed and names <= request.inputs.keys()

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Any]:
        merged = {**self.fixed, **values}
        if not self.by_group:
            return merged if self._as_they_are else self._for_model(merged)
        return {
            group: self._for_model(self._of_group(merged, position))
            for position, group in enumerate(self._request.groups)
        }

    def each(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The same for values that lead with an axis of particles."""
        if self._request.transformed:
            rows = zip(*values.values(), strict=True)
            found = [self(dict(zip(values, row, strict=True))) for row in rows]
            if not self.by_group:
                return _stacked(found)
            return {group: _stacked([row[group] for row in found]) for group in found[0]}
        return self(
            {
                name: [PerParticle(own) for own in np.swapaxes(value, 0, 1)]
                if name in self.per_group
                else PerParticle(value)
                for name, value in values.items()
            }
        )

    def _of_group(self, values: Mapping[str, Any], position: int) -> dict[str, Any]:
        return {n: value[position] if n in self.per_group else value for n, value in values.items()}

    def _for_model(self, values: dict[str, Any]) -> dict[str, Any]:
        request = self._request
        pars = {name: value for name, value in values.items() if name in request.inputs}
        if not request.transformed:
            return pars
        if request.transform is None:
            raise FitError(
                "This fit used a transform, and a file holds no Python code.",
                hint="Give it again: load_fit(path, transform=...).",
            )
        try:
            made = request.transform(values)
        except KeyError as fault:
            raise FitError(
                f"The transform reads {fault}, which is neither fitted nor fixed.",
                hint=suggest(fault.args[0] if fault.args else "", values),
            ) from fault
        if not isinstance(made, Mapping):
            raise FitError(f"The transform must return a dict of parameters, not {made!r:.60}.")
        for name, value in made.items():
            if name in request.inputs:
                pars[name] = value
            elif name not in values:
                raise FitError(
                    f"The transform returns '{name}', which is no parameter of the model.",
                    hint=suggest(name, request.inputs),
                )
        return pars


def _stacked(rows: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {
        name: rows[0][name] if (column == column[0]).all() else PerParticle(column)
        for name, column in columns.items()
    }


def check_names(layout: CellTable, *, any_name: bool) -> None:
    """Refuse what is misspelt or missing. With `any_name`, Python code may read any value."""
    request, variables = layout.request, layout.variables
    role = layout.table["role"]
    fitted = [name for name, v in variables.items() if (role[v.cells] == Role.FITTED).any()]
    known = [*request.inputs, *variables]
    for name in request.per_group:
        if name not in variables and name not in request.fixed:
            hint = suggest(name, variables, "Give it a prior, or a start.")
            raise ParameterError(f"per_group names '{name}', which is not fitted.", hint=hint)
    if not any_name:
        used = layout.ancestors(request.inputs, through_priors=True)
        for name in (name for name in fitted if name not in used):
            for prior in request.priors:
                if isinstance(prior, Text):
                    prior.refuse_unused(name, layout)
            where = "the prior" if variables[name].has_prior else "start, bounds or scales"
            raise unknown_name(name, where, request.inputs)
        for name in () if request.ignores_extra else request.fixed:
            if name not in request.inputs and not layout.was_read(name):
                raise unknown_name(name, "fixed", known)
    if not fitted:
        raise ParameterError(
            "There is nothing to fit.",
            hint="Give a prior with a ~ line, or name the parameters in start or bounds.",
        )
    for name, model in request.inputs.items():
        varies = name in variables and (role[variables[name].cells] != Role.CONSTANT).any()
        if model.sets_size and varies:
            hint = "Put it in fixed, and compare one fit for each size."
            raise ParameterError(f"'{name}' sets a size, so it cannot be fitted.", hint=hint)
        given = name in variables or name in request.fixed or request.transformed
        if model.required and not given:
            raise ParameterError(
                f"The model needs '{name}', which is neither fitted nor fixed.",
                hint="Give it a prior or a start, or put it in fixed.",
            )
