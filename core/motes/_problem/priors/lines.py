"""The terms that the lines of a written prior become."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from motes._builtins.algebra import ZERO, all_of, floor, lgamma, log, select, times_log
from motes._builtins.distributions import DISTRIBUTIONS, POSITIVE, Distribution, Domain
from motes._language.syntax import (
    Call,
    Index,
    Name,
    Node,
    match_arguments,
    refuse,
    require_arguments,
    wrong_arguments,
)
from motes._problem.layout import Cells, Role, Variable
from motes._problem.priors.centring import standardised
from motes._problem.priors.formula import Formula, primitive_draw
from motes._problem.priors.scope import LineScope
from motes._problem.priors.term import Term, draw_within
from motes.errors import suggest
from motes.ir import Expr
from motes.protocols import Floats

_NAMES = [*(name for name in DISTRIBUTIONS if name != "GammaWhiteNoise"), "Dirichlet"]


class _Written(Term):
    _density: Formula

    def log_density(self, flat: Floats) -> Any:
        return self._density(flat) if self._density.size == 1 else self._density(flat).sum(axis=0)


class Density(_Written):
    """`cells ~ form(args)`."""

    def __init__(
        self,
        scope: LineScope,
        cells: Cells,
        form: Distribution,
        args: list[Expr],
        log_jacobian: Expr,
    ) -> None:
        self._layout, self._cells = scope.layout, cells
        self._density = scope.formula(form.log_density(scope.load(cells), *args) + log_jacobian)
        self.written = None, self._density
        self.drawn = scope.formula(form.draw(primitive_draw, *args))
        self._drawn_in_turn = bool(np.isin(self.drawn.reads, cells).any())
        self.independent = bool(
            (scope.layout.table["role"][self.drawn.reads] == Role.CONSTANT).all()
        )

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        cells, layout = self._cells, self._layout
        if self.independent:
            flat[cells] = draw_within(
                layout, cells, lambda count: self.drawn.draw(flat, rng, (len(cells), count))
            )
            return
        for row in range(len(cells)) if self._drawn_in_turn else [None]:
            these = cells if row is None else cells[row : row + 1]
            drawn = self.drawn.draw(flat, rng, (len(these), 1), row)[:, 0]
            flat[these] = np.where(layout.table["integer"][these], np.rint(drawn), drawn)


class Dirichlet(_Written):
    """Each of `rows` is a simplex, with one of `alphas` for each column."""

    def __init__(self, scope: LineScope, rows: Cells, alphas: Sequence[Expr]) -> None:
        terms = [
            times_log(alpha - 1, log(scope.load(cells))) - lgamma(alpha)
            for alpha, cells in zip(alphas, rows.T, strict=True)
        ]
        density = functools.reduce(
            operator.add, terms, lgamma(functools.reduce(operator.add, alphas))
        )
        self._density = scope.formula(select(all_of(a > 0 for a in alphas), density, -np.inf))
        self._gammas = [scope.formula(primitive_draw("gamma", alpha)) for alpha in alphas]
        self._rows = rows

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        gammas = np.hstack([gamma.draw(flat, rng, (len(self._rows), 1)) for gamma in self._gammas])
        flat[self._rows] = gammas / gammas.sum(axis=1, keepdims=True)


def density(scope: LineScope, variable: Variable, cells: Cells, right: Node) -> list[Term]:
    """The terms for `cells ~ right`. This narrows their bounds to its support."""
    if not isinstance(right, Call) or right.function not in _NAMES:
        name = right.function if isinstance(right, Call) else getattr(right, "name", "")
        hint = suggest(name, _NAMES, f"The distributions are: {', '.join(_NAMES)}.")
        if name in _NAMES:
            hint = f"Give its arguments: {name}(...)."
        message = "The right of ~ must be a distribution."
        raise refuse("unknown-function", message, right.place, hint)
    form, given = _match_form(right)
    args = [_argument(scope, right, name, given[name], form.domains[name]) for name in form.args]
    holds = scope.known(form.joint[0](*args))
    if holds is not None and not holds.all():
        raise refuse("domain", f"In {form.name}, {form.joint[1]}.", right.place)
    layout = scope.layout
    low, high = form.support(*args)
    layout.narrow(variable, cells, scope.extreme(low, "low"), scope.extreme(high, "high"))
    layout.table["integer"][cells] |= form.discrete
    if form.name == "Uniform" and layout.table["integer"][cells].all():
        # So that the numbers at the ends are as likely as the rest.
        args = [-floor(-args[0]) - 0.5, floor(args[1]) + 0.5]
    rule = standardised(scope, variable, cells, form, args)
    term = Density(scope, cells, form, args, rule.log_jacobian if rule else ZERO)
    if term.independent and not form.discrete:
        trial = term.drawn.draw(layout.table["value"], np.random.default_rng(0), (len(cells), 64))
        if (trial == trial[:, :1]).all(axis=1).any():
            hint = "Widen it, or put the parameter in fixed."
            raise refuse("domain", "This puts all its weight on one value.", right.place, hint)
    return [rule, term] if rule else [term]


def dirichlet(scope: LineScope, variable: Variable, rows: Cells, call: Call) -> Dirichlet:
    """`alpha` is one number for all of a row, or an array as long as the row."""
    (alpha,) = require_arguments(call, ("alpha",), 1).values()
    length = rows.shape[1]
    if isinstance(alpha, Name | Index) and scope.variable(alpha).shape:
        cells = scope.array(alpha).reshape(len(rows), -1)
        if cells.shape[1] not in (1, length) or (cells < 0).any():
            message = f"alpha must be one number or {length}, as '{variable.name}' is."
            raise refuse("rank", message, alpha.place)
        alphas = [scope.load(column) for column in cells.T] * (length // cells.shape[1])
    else:
        alphas = [scope.number(alpha)] * length
    for value in alphas:
        _require_domain(scope, call, "alpha", alpha, value, POSITIVE)
    variable.simplex = True
    scope.layout.narrow(variable, rows, 0, 1)
    return Dirichlet(scope, rows, alphas)


def _match_form(call: Call) -> tuple[Distribution, dict[str, Node]]:
    forms = DISTRIBUTIONS[call.function]
    for form in forms:
        given = match_arguments(call, form.args)
        if given is not None and len(given) == len(form.args):
            return form, given
    raise wrong_arguments(call, [form.args for form in forms])


def _argument(scope: LineScope, call: Call, name: str, node: Node, domain: Domain) -> Expr:
    _require_domain(scope, call, name, node, value := scope.number(node), domain)
    return value


def _require_domain(
    scope: LineScope, call: Call, name: str, node: Node, value: Expr, domain: Domain
) -> None:
    values, holds = scope.known(value), scope.known(domain.holds(value))
    if values is not None and holds is not None and not holds.all():
        message = f"The {name} of {call.function} must be {domain.words}"
        raise refuse("domain", f"{message}, not {values[holds == 0][0]:g}.", node.place)
