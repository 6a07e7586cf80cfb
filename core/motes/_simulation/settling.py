"""The options of a run, completed by what the model says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from motes._model import AnyModel, Model, require_model
from motes._run.axes import find_axes
from motes._run.options import Options, read_options
from motes._run.windows import find_accumulators
from motes.errors import ParameterError


def settle_options(model: AnyModel, given: Mapping[str, Any], *others: str) -> Options:
    """`others` are the caller's own options, which a misspelt name may have meant."""
    options = read_options(given, others)
    options = replace(options, backend=require_model(model)._backend(options.backend))
    if not options.coords and not options.windows:
        return options
    if not isinstance(model, Model):
        name, needs = ("coords", "dim()") if options.coords else ("windows", "~")
        message = f"{name} is read from a model's {needs} lines, and a handwritten model has none."
        raise ParameterError(message)
    graph = model._compiler.graph
    return replace(
        options,
        coords=find_axes(options.coords, graph.model),
        windows=find_accumulators(options.windows, graph, dated=options.calendar is not None),
    )
