"""The scale on which a sampler moves a cell whose prior depends on other fitted values.

A bound that depends on them enters the cell's transform. Under a spread that depends on them, the
cell is standardised, so that no funnel forms as the spread nears 0 (Papaspiliopoulos, Roberts and
Sköld, 2007). The location and scale are those of a normal approximation to the cell's posterior
given its parents: the prior's where the data are weak (non-centred), and the data's where they are
strong (centred). Any location and scale leave the posterior exact.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from motes._builtins import transforms
from motes._builtins.algebra import ONE, ZERO, equal, exp, log, select, sqrt
from motes._builtins.distributions import Distribution
from motes._problem.layout import Cells, Variable
from motes._problem.priors.scope import LineScope
from motes._problem.priors.term import Rule
from motes.ir import Const, Expr
from motes.protocols import Floats

_MOST_IN_TURN = 300  # cells that each read the one before, which only compiled code does quickly

# The centre and width of each family, from its mean and its arguments; and which of those set the
# width on the unbounded scale.
_FAMILIES: dict[str, tuple[Callable[..., tuple[Expr, Expr]], tuple[int, ...]]] = {
    "Beta": (lambda mean, a, b: (mean, sqrt(mean * (1 - mean) / (a + b + 1))), (0, 1)),
    "Cauchy": (lambda _, location, scale: (location, scale), (1,)),
    "Gamma": (lambda mean, shape, _: (mean, mean / sqrt(shape)), (0,)),
    "LogNormal": (lambda _, meanlog, sdlog: (exp(meanlog), exp(meanlog) * sdlog), (1,)),
    "Normal": (lambda _, mean, sd: (mean, sd), (1,)),
    "TruncatedNormal": (lambda _, mean, sd, *limits: (mean, sd), (1,)),
}


class Standardised(Rule):
    """Sets fitted cells from the cells of their own, `slots`, that `x` fills in their stead."""

    def __init__(
        self,
        scope: LineScope,
        variable: Variable,
        cells: Cells,
        bounds: tuple[Expr, Expr],
        prior: tuple[Expr, Expr] | None,
    ) -> None:
        layout = scope.layout
        self.name, self.slots = variable.name, layout.add(cells.shape)
        self.offsets = cells - variable.cells.flat[0]  # of each cell, within the variable
        location, scale = prior or (ZERO, ONE)
        self.prior = prior and (scope.formula(location), scope.formula(scale))
        if prior:
            known = np.reshape((layout.request.centring or {})[self.name], (2, -1))
            estimate, precision = (scope.constants(row[self.offsets]) for row in known)
            odds = precision * scale * scale
            location, scale = (location + odds * estimate) / (1 + odds), scale / sqrt(1 + odds)
        unbounded = location + scale * scope.load(self.slots)
        super().__init__(scope, cells, transforms.natural(unbounded, *bounds))
        self.log_jacobian = log(scale) + transforms.log_jacobian(unbounded, *bounds)
        inverse = (transforms.unbounded(scope.load(cells), *bounds) - location) / scale
        self._inverse = scope.formula(inverse)
        layout.slots.update(zip(cells.tolist(), self.slots.tolist(), strict=True))
        variable.derived_from |= scope.names

    def invert(self, flat: Floats) -> None:
        flat[self.slots] = self._inverse(flat)

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        """The line's density draws the cells themselves."""


def standardised(
    scope: LineScope, variable: Variable, cells: Cells, form: Distribution, args: Sequence[Expr]
) -> Standardised | None:
    """The rule for the line `cells ~ form(args)`, if it needs one and the request allows it."""
    layout, name = scope.layout, variable.name
    if variable.simplex or layout.table["integer"][cells].any():
        return None
    if scope.own_reads and len(cells) > _MOST_IN_TURN:
        return None
    low, high = (scope.constants(layout.table[side][cells]) for side in ("low", "high"))
    first, last = (end if isinstance(end, Expr) else Const(end) for end in form.support(*args))
    moving = [scope.known(end) is None for end in (first, last)]
    low = select(first < low, low, first) if moving[0] else low
    high = select(last > high, high, last) if moving[1] else high
    moments, spreads = _FAMILIES.get(form.name, (None, ()))
    nested = any(scope.known(args[k]) is None for k in spreads)
    if nested or any(moving):
        layout.dependent[name] = nested or layout.dependent.get(name, False)
    if (centring := layout.request.centring) is None:
        return None
    prior = None
    if moments and nested and np.size(centring.get(name, ())) == 2 * variable.cells.size:
        prior = _on_unbounded_scale(*moments(form.mean and form.mean(*args), *args), low, high)
        if form.name == "LogNormal":
            exact = equal(low, 0) & equal(high, math.inf)
            prior = select(exact, args[0], prior[0]), select(exact, args[1], prior[1])
    return (
        Standardised(scope, variable, cells, (low, high), prior) if prior or any(moving) else None
    )


def _on_unbounded_scale(centre: Expr, width: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    """The Laplace approximation there to a normal that one bound cuts off, and the like for two."""
    # An open side is kept out of the arithmetic, where it would spoil a gradient.
    gaps = select(low > -math.inf, centre - low, 1), select(high < math.inf, high - centre, 1)
    up, down = ((gap + sqrt(gap * gap + 4 * width * width)) / 2 for gap in gaps)
    slope = width * transforms.by_bounds(low, high, 1 / up + 1 / down, 1 / up, 1 / down, 1)
    bounded = slope / sqrt(1 + slope * slope)
    return (
        transforms.by_bounds(low, high, log(up / down), log(up), log(down), centre),
        transforms.by_bounds(low, high, bounded, bounded, bounded, width),
    )
