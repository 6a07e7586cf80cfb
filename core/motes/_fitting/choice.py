"""Finding a method, giving it its options, and checking that it can serve."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import pydantic

from motes._plugins import registry
from motes._problem.space import Space
from motes.errors import BackendError, FitError, ParameterError, suggest
from motes.method import Method, Sampler

Plugin = type[Sampler] | type[Method]

# "auto" takes the first of these that can serve.
_PREFERRED = ("nuts", "metropolis", "pmcmc", "optimise", "if2")
_FIT_OPTIONS = ("prior", "fixed", "start", "bounds", "scales", "per_group", "transform", "seed")


def methods() -> dict[str, Plugin]:
    """Every inference method that is installed, by name. A method's fields are its options."""
    return dict(registry().provided("motes_methods", (_PluginClass,)))


class _IsPlugin(type):
    def __instancecheck__(cls, item: Any) -> bool:
        subclass = isinstance(item, type) and issubclass(item, Sampler | Method)
        return subclass and not inspect.isabstract(item) and hasattr(item, "name")


_PluginClass = _IsPlugin("named, complete subclass of Sampler or Method", (), {})


def find_method(method: Any) -> Plugin:
    if isinstance(method, _PluginClass):
        return method
    known = methods()
    if isinstance(method, str) and method in known:
        return known[method]
    if isinstance(method, str) and method in registry().broken:
        raise BackendError(f"The plugin '{method}' is broken: {registry().broken[method]}")
    listed = f"The methods are: auto, {', '.join(known)}."
    raise FitError(f"There is no method {method!r}.", hint=suggest(method, known, listed))


def pick(likelihood: Any, space: Space) -> tuple[Plugin, str]:
    """The method for "auto", and a sentence that says why."""
    known = methods()
    if space.request.priors and (lack := _lack("prior", likelihood, space)):
        raise FitError(f"The fit needs {lack}.", hint="Add it to the prior, or put it in fixed.")
    for plugin in (known[name] for name in _PREFERRED if name in known):
        if _obstacle(plugin, likelihood, space) is None:
            kind = "a particle filter"
            if likelihood.exact:
                has = "has no" if _lack("gradient", likelihood, space) else "has a"
                kind = f"exact and {has} gradient"
            prior = "a" if space.has_prior else "no"
            return (
                plugin,
                f"Picked {plugin.name}: the likelihood is {kind}, and there is {prior} prior.",
            )
    raise FitError("No installed method can serve this likelihood.")


def require_able(plugin: Plugin, likelihood: Any, space: Space) -> None:
    if (obstacle := _obstacle(plugin, likelihood, space)) is None:
        return
    known = methods()
    ordered = [known[name] for name in dict.fromkeys([*_PREFERRED, *known]) if name in known]
    able = [other for other in ordered if _obstacle(other, likelihood, space) is None]
    alike = [other for other in able if _is_bayesian(other) == _is_bayesian(plugin)] or able
    hints = [f'Use method="{alike[0].name}".'] if alike else []
    if _is_bayesian(plugin) and not space.has_prior:
        hints = [f'Give prior="{space.without_prior[0]} ~ ...", or put it in fixed.', *hints]
        hints[1:] = [f"With no prior, u{hint[1:]}" for hint in hints[1:]]
    elif not likelihood.exact:
        hints.append(f"Or, for {plugin.name}, make the likelihood with deterministic=True.")
    raise FitError(f"{plugin.name} needs {obstacle}.", hint=" ".join(hints) or None)


def _is_bayesian(plugin: Plugin) -> bool:
    return issubclass(plugin, Sampler) or "prior" in plugin.needs


def _obstacle(plugin: Plugin, likelihood: Any, space: Space) -> str | None:
    needs = ("prior", *plugin.needs) if _is_bayesian(plugin) else plugin.needs
    return next(filter(None, (_lack(need, likelihood, space) for need in needs)), None)


def _lack(need: str, likelihood: Any, space: Space) -> str | None:
    if need == "prior" and not space.has_prior:
        return f"a prior for each fitted parameter, and '{space.without_prior[0]}' has none"
    if need == "stochastic" and likelihood.exact:
        return "a particle filter, and this likelihood is exact"
    if need in ("exact", "gradient") and not likelihood.exact:
        wanted = "an exact likelihood" if need == "exact" else "a gradient"
        return f"{wanted}, and this likelihood is a particle filter's noisy estimate"
    if need == "gradient" and not likelihood.differentiable:
        return "a gradient, and this likelihood has none"
    if need == "gradient" and space.scales.integer.any():
        return f"a gradient, and '{space.labels[space.scales.integer.argmax()]}' is a whole number"
    return None


def configure(plugin: Plugin, options: Mapping[str, Any]) -> Sampler | Method:
    known = list(plugin.model_fields)
    for name in (name for name in options if name not in known):
        listed = f"Its options are: {', '.join(known)}." if known else "It has no options."
        counts = ["n_draws", "n_chains", "n_warmup", "thin"] * issubclass(plugin, Sampler)
        hint = suggest(name, [*known, *counts, *_FIT_OPTIONS], listed)
        if name == "n_particles":
            hint = "Give it to motes.likelihood."
        raise ParameterError(f"{plugin.name} has no option '{name}'.", hint=hint)
    try:
        return plugin(**options)
    except pydantic.ValidationError as fault:
        first = fault.errors()[0]
        which = f"The option '{first['loc'][0]}'" if first["loc"] else "An option"
        problem = "is missing" if first["type"] == "missing" else f"is not valid: {first['msg']}"
        raise ParameterError(f"{which} of {plugin.name} {problem}.") from None
