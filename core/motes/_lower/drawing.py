"""Draws: their arguments checked, and then turned into primitives, or into their means."""

from __future__ import annotations

import math
from collections.abc import Iterable

from motes._builtins.algebra import TRUE, clamp, select
from motes._builtins.distributions import BINOMIAL, DISTRIBUTIONS, Distribution, Domain, find_form
from motes._language.definition import Equation
from motes._language.syntax import Call, Index, Name, is_call, refuse, walk
from motes._lower.builder import Site
from motes._lower.scope import Scope
from motes.errors import MotesError, SimulationError
from motes.ir import Const, Expr
from motes.ir.statements import Primitive


def arguments(scope: Scope, call: Call) -> tuple[Distribution, list[Expr]]:
    form = find_form(call.function, call.keywords)
    return form, [scope.number(arg, name) for arg, name in zip(call.args, form.args, strict=True)]


def draw(scope: Scope, call: Call, *, mean: bool) -> Expr:
    form, args = arguments(scope, call)
    builder, valid = scope.builder, form.valid(args)
    if mean and form.mean is None:
        hint = "Run it with deterministic=False, or choose a distribution that has a mean."
        message = f"{form.name}() has no mean, so this model has no deterministic run."
        raise refuse("draw", message, call.place, hint)
    unchecked = _may_go_on(scope) or (form.sized and form is not BINOMIAL)
    valid = builder.bind(valid, "valid") if unchecked else valid
    scope.demand(valid, invalid_arguments(scope, call, form.domains, form.joint[1]), *args)
    settled = [builder.bind(x, "argument") for x in form.settle(args, whole=not mean)]
    if mean and form.mean:
        return form.mean(*settled)
    usable = (valid & (args[0] > 0) if form.sized else valid) if unchecked else TRUE

    def source(primitive: Primitive, *values: Expr) -> Expr:
        if primitive == "gamma":
            values = (clamp(values[0], 0, 1e300),)
        safe = (select(usable, value, 0) for value in values)
        return builder.draw(primitive, *safe, name=scope.name)

    return form.draw(source, *settled)


def _may_go_on(scope: Scope) -> bool:
    """Whether the run can get past a check with arguments that are not valid."""
    return scope.guard != TRUE or scope.frame.lowering.settings.perturbed


def invalid_arguments(scope: Scope, call: Call, domains: dict[str, Domain], otherwise: str) -> Site:
    graph = scope.frame.lowering.graph

    def error(values: tuple[float, ...]) -> MotesError:
        given = dict(zip(domains, values, strict=False))
        wrong = [name for name, x in given.items() if domains[name].holds(Const(x)) != TRUE]
        listed = ", ".join(f"{name} = {value:.8g}" for name, value in given.items())
        reason = f"{wrong[0]} must be {domains[wrong[0]].words}" if wrong else otherwise
        hint = None
        if wrong and math.isnan(given[wrong[0]]):
            hint = "Look for 0 / 0, or the log or root of a negative number, in what it reads."
        elif wrong and given[wrong[0]] < 0:
            arg = call.args[list(domains).index(wrong[0])]
            behind = graph.behind(graph.reads([arg]).names)
            hint = _overdrawn([n for n in behind if n in graph.model.initials], graph.model.lines())
        elif len(forms := DISTRIBUTIONS.get(call.function, [])) > 1:
            other = next(form.args for form in forms if form.args != tuple(domains))
            named = ", ".join(f"{name} = ..." for name in other)
            hint = f"If you meant the other form, write {call.function}({named})."
        message = f"{call.function}() was given {listed}, but {reason}."
        return SimulationError(message, hint=hint, place=call.place, code="draw")

    return error


def _overdrawn(states: list[str], lines: Iterable[Equation]) -> str | None:
    """A hint, if one of these states is left by more than one binomial draw."""
    calls = [node for line in lines for node in walk(line.value) if is_call(node, "Binomial")]
    sizes = [call.args[0] for call in calls if isinstance(call, Call)]
    left = [size.name for size in sizes if isinstance(size, Name | Index)]
    for state in states:
        if left.count(state) > 1:
            return (
                f"Separate draws that leave '{state}' can take more than it holds, and drive it "
                f"negative. Draw them together: n[] <- EulerMultinomial({state}, rates)."
            )
    named = ", ".join(f"'{state}'" for state in states[:4])
    advice = "For several exits from one compartment, use EulerMultinomial."
    return f"See whether {named} can go negative. {advice}" if states else None
