"""Finding a method by its name, and giving it its options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import pydantic

from motes._plugins import registry, subclass_of
from motes.errors import BackendError, FitError, ParameterError, suggest
from motes.method import Method, Sampler

Plugin = type[Sampler] | type[Method]
_PluginClass = subclass_of(Sampler, Method)

_FIT_OPTIONS = ("prior", "fixed", "start", "bounds", "scales", "per_group", "transform", "seed")


def methods() -> dict[str, Plugin]:
    """List the inference methods that are installed.

    Returns:
        Each method's class, by the name that `fit(method=...)` takes. Its `model_fields` are the
        options that `fit` accepts for it.

    Example:
        >>> import motes
        >>> "max_depth" in motes.methods()["nuts"].model_fields
        True
    """
    return dict(registry().provided("motes_methods", (_PluginClass,)))


def find_method(method: Any) -> Plugin:
    if isinstance(method, _PluginClass):
        return cast(Plugin, method)
    known = methods()
    if isinstance(method, str) and method in known:
        return known[method]
    if isinstance(method, str) and method in registry().broken:
        raise BackendError(f"The plugin '{method}' is broken: {registry().broken[method]}")
    listed = f"The methods are: auto, {', '.join(known)}."
    raise FitError(f"There is no method {method!r}.", hint=suggest(method, known, listed))


def configure(plugin: Plugin, options: Mapping[str, Any]) -> Sampler | Method:
    known = list(plugin.model_fields)
    for name in (name for name in options if name not in known):
        listed = f"Its options are: {', '.join(known)}." if known else "It has no options."
        counts = ["n_draws", "n_chains", "n_warmup", "thin", "min_ess"] * issubclass(
            plugin, Sampler
        )
        hint = suggest(name, [*known, *counts, *_FIT_OPTIONS], listed)
        if name in ("n_particles", "filter"):
            hint = "Give it to motes.likelihood."
        if name == "min_ess":
            hint = "min_ess is for methods that run Markov chains, such as nuts and pmcmc."
        raise ParameterError(f"{plugin.name} has no option '{name}'.", hint=hint)
    try:
        return plugin(**options)
    except pydantic.ValidationError as fault:
        first = fault.errors()[0]
        which = f"The option '{first['loc'][0]}'" if first["loc"] else "An option"
        problem = "is missing" if first["type"] == "missing" else f"is not valid: {first['msg']}"
        raise ParameterError(f"{which} of {plugin.name} {problem}.") from None
