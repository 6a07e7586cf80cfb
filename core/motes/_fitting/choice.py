"""Picking a method, and checking that it can serve."""

from __future__ import annotations

from typing import Any

from motes._execution.plugins import Plugin, methods
from motes._problem.space import Space
from motes.errors import FitError
from motes.method import Sampler, stepped_cells

# "auto" takes the first of these that can serve.
_PREFERRED = ("nuts", "metropolis", "delayed", "pmcmc", "optimise", "laplace", "if2")


def pick(likelihood: Any, space: Space) -> tuple[Plugin, str]:
    """The method for "auto", and a sentence that says why."""
    known = methods()
    if space.request.priors and (lack := _lack("prior", likelihood, space)):
        raise FitError(f"The fit needs {lack}.", hint="Add it to the prior, or put it in fixed.")
    stepped = stepped_cells(likelihood, space)
    for plugin in (known[name] for name in _PREFERRED if name in known):
        misled = "gradient" in plugin.needs and stepped.any()
        if _obstacle(plugin, likelihood, space) is None and not misled:
            kind = "a particle filter"
            if likelihood.exact:
                has = "has no" if _lack("gradient", likelihood, space) else "has a"
                kind = f"exact and {has} gradient"
                if stepped.any():
                    kind = f"exact but moves in steps along '{space.labels[stepped.argmax()]}'"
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
    if need == "guided" and (likelihood.filter != "guided" or likelihood.exact):
        return 'the guided filter, which likelihood(..., filter="guided") gives'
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
