"""The draws of an earlier fit, smoothed into a prior.

The density is a mixture of normal kernels on the earlier fit's unbounded scale. The kernels'
centres are drawn in toward the mean, so that the mixture has the mean and covariance of the draws
(Liu and West's shrinkage).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from motes._problem.layout import CellTable
from motes._problem.priors.term import Term
from motes._problem.request import Request
from motes._problem.space import Space
from motes.errors import ParameterError
from motes.method import Record
from motes.protocols import Floats

_MOST_KERNELS = 1000


@dataclass
class Earlier(Record):
    request: Request
    mean: Floats
    factor: Floats  # of the covariance of a kernel
    centres: Floats  # (kernel, cell), from the mean, in units of `factor`

    def lay_out(self, layout: CellTable) -> list[Term]:
        space = Space(self.request)
        table = space.layout.table
        cells = layout.add(table.shape)
        layout.table[cells] = table
        for variable in space.layout.variables.values():
            if variable.per_group and self.request.groups != layout.request.groups:
                raise ParameterError(
                    f"The earlier fit has '{variable.name}' for the groups "
                    f"{list(self.request.groups)}, and these data have other groups."
                )
            if not variable.per_group and variable.name in layout.request.per_group:
                raise ParameterError(f"The earlier fit has one '{variable.name}' for all groups.")
            layout.adopt(replace(variable, cells=variable.cells + cells[0], has_prior=True))
        return [_Mixture(self, space, slice(cells[0], cells[-1] + 1))]


def earlier(space: Space, posterior: Mapping[str, Floats]) -> Earlier:
    """From a fit's space and its draws, each by (chain, draw, *own axes)."""
    space, rng = space.centred, np.random.default_rng(0)
    draws = {name: a.reshape(-1, *a.shape[2:]) for name, a in posterior.items()}
    with np.errstate(all="ignore"):
        x = space.spread_integers(space.positions(draws), rng)
    x = x[np.isfinite(x).all(axis=1)]
    kept = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_KERNELS)).astype(int)]
    if len(np.unique(kept, axis=0)) < space.size + 10 or not np.ptp(kept, axis=0).all():
        raise ParameterError(
            "The earlier fit has too few distinct draws to serve as a prior.",
            hint="Extend it first.",
        )
    whole, term = (np.linalg.cholesky(np.atleast_2d(np.cov(rows.T))) for rows in (x, kept))
    width = (4 / ((space.size + 2) * len(kept))) ** (1 / (space.size + 4))
    centres = np.linalg.solve(term, (kept - kept.mean(axis=0)).T).T
    return Earlier(
        replace(space.request, centring=None),
        x.mean(axis=0),
        width * whole,
        centres * math.sqrt(1 - width**2) / width,
    )


class _Mixture(Term):
    def __init__(self, fitted: Earlier, space: Space, cells: slice) -> None:
        self._fitted, self._space, self._cells = fitted, space, cells
        self._whiten = np.linalg.inv(fitted.factor).T
        self._half_squares = 0.5 * (fitted.centres**2).sum(axis=1)
        self._log_volume = np.log(np.diag(fitted.factor) * math.sqrt(2 * math.pi)).sum()

    def derive(self, flat: Floats) -> None:
        for term in self._space.terms:
            term.derive(flat[self._cells])

    def log_density(self, flat: Floats) -> Any:
        own, scales = flat[self._cells], self._space.scales
        x = scales.position(own)
        z = (x - self._fitted.mean) @ self._whiten
        nearness = z @ self._fitted.centres.T - self._half_squares
        top = nearness.max(axis=-1)
        mixture = top + np.log(np.exp(nearness - top[..., None]).mean(axis=-1))
        return mixture - 0.5 * (z * z).sum(axis=-1) - self._log_volume - scales.fill(x, own.copy())

    def draw(self, flat: Floats, rng: np.random.Generator) -> None:
        fitted = self._fitted
        z = rng.choice(fitted.centres) + rng.standard_normal(len(fitted.mean))
        self._space.scales.fill(fitted.mean + fitted.factor @ z, flat[self._cells])
        self.derive(flat)
