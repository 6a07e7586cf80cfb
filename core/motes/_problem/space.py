"""The fitted parameters, with their prior: the `Space` that methods are handed."""

from __future__ import annotations

import functools
import math
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes import _serialisation as serialisation
from motes._builtins import transforms
from motes._problem.compiled_prior import CompiledPrior
from motes._problem.inputs import Inputs, check_names
from motes._problem.layout import CellTable, Role
from motes._problem.priors.python import Function, lay_out_named, value_of
from motes._problem.priors.reading import read_prior
from motes._problem.priors.term import Term
from motes._problem.request import Request, make_request
from motes._problem.scales import Scales
from motes.errors import FitError, ParameterError
from motes.method import Block
from motes.protocols import Floats

_DRAW_ATTEMPTS = 2000
_quiet = np.errstate(all="ignore")


class Space:
    """See `motes.method.Space`."""

    @_quiet
    def __init__(self, request: Request) -> None:
        self.request = request
        self.layout = layout = CellTable(request)
        self.terms: list[Term] = [term for p in request.priors for term in p.lay_out(layout)]
        lay_out_named(layout, has_prior=False)
        opaque = request.transformed or any(isinstance(p, Function) for p in request.priors)
        check_names(layout, any_name=opaque)
        self.scales = scales = Scales(layout)
        self.slices, self.labels = scales.slices, scales.labels
        self.size, self.low, self.high = len(scales.cells), scales.low, scales.high
        self.shapes = {name: layout.variables[name].cells.shape for name in self.slices}
        self.without_prior = [name for name in self.slices if not layout.variables[name].has_prior]
        self.has_prior = not self.without_prior
        self.can_draw = self.has_prior and all(term.can_draw for term in self.terms)
        self.inputs = inputs = Inputs(layout)
        self.fixed, self.per_group, self.by_group = inputs.fixed, inputs.per_group, inputs.by_group
        table = layout.table
        self.direct = (
            scales.plain
            and not layout.slots
            and not (request.transformed or self.by_group)
            and all((table["role"][v.cells] == Role.FITTED).all() for v in inputs.varying)
            and set(self.slices) <= set(request.inputs)
        )
        self._prepare_steps()

    def _prepare_steps(self) -> None:
        """Work out once what every evaluation would otherwise have to."""
        table = self.layout.table
        self._template = table["value"].copy()
        self._rules = [p.derive for p in self.terms if type(p).derive is not Term.derive]
        self._densities = [p.log_density for p in self.terms if self.has_prior]
        limited = np.isfinite(table["low"]) | np.isfinite(table["high"])
        unscaled = np.flatnonzero((table["role"] == Role.DERIVED) & limited)
        unscaled = np.union1d(unscaled, self.scales.cells[self.scales.standardised])
        self._checked = np.union1d(unscaled, self.scales.simplex_cells())
        self._limits = table["low"][self._checked], table["high"][self._checked]
        varying = self.inputs.varying
        wanted = np.unique(np.concatenate([variable.cells.ravel() for variable in varying]))
        self.compiled = CompiledPrior(self.layout, self.scales, self.terms, self._checked, wanted)
        # Where each value lies among the numbers that the compiled prior gives.
        self.slots = {v.name: 1 + np.searchsorted(wanted, v.cells) for v in varying}
        self.n_values = len(wanted)

    @functools.cached_property
    def centred(self) -> Space:
        """The same parameters, each on the scale of its own fixed bounds."""
        return Space(replace(self.request, centring=None)) if self.layout.slots else self

    def from_centred(self, x: Floats) -> Floats:
        if not self.layout.slots:
            return x
        return np.where(self.scales.standardised, self.position(self.centred.values(x)), x)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # it can carry a lambda

        return _unpickle, (cloudpickle.dumps(self.request),)

    def recipe(self) -> bytes:
        """All that `restore_space` needs, but for Python code."""
        return serialisation.to_bytes(self.request, "parameter space")

    @property
    def is_hierarchical(self) -> bool:
        variables = self.layout.variables
        return any(parent in variables for v in variables.values() for parent in v.parents)

    @functools.cached_property
    def blocks(self) -> tuple[Block, ...]:
        layout, request = self.layout, self.request
        read = layout.ancestors(request.inputs, through_priors=False)
        if request.transformed:  # it may read anything
            read = set(layout.variables)
        shared, unread = len(request.groups), len(request.groups) + 1
        owner = np.empty(self.size, int)
        for name, cells in self.slices.items():
            if name not in read:
                owner[cells] = unread
            elif name in self.per_group:
                owner[cells] = np.arange(shared).repeat((cells.stop - cells.start) // shared)
            else:
                owner[cells] = shared
        moved = {shared: None, **{group: (group,) for group in range(shared)}, unread: ()}
        blocks = (Block(np.flatnonzero(owner == key), groups) for key, groups in moved.items())
        return tuple(block for block in blocks if block.cells.size)

    @_quiet
    def natural(self, x: ArrayLike) -> Any:
        return self.scales.bounds(transforms.natural, x)

    @_quiet
    def unbounded(self, natural: ArrayLike) -> Any:
        return self.scales.bounds(transforms.unbounded, natural)

    @_quiet
    def log_jacobian(self, x: Floats) -> float:
        return float(self.scales.bounds(transforms.log_jacobian, x).sum())

    @_quiet
    def values(self, x: ArrayLike) -> dict[str, Any]:
        x = np.asarray(x, dtype=float)
        flat, _ = self._fill(x.reshape(-1, self.size) if x.ndim > 1 else x)
        values = self._values(flat)
        if x.ndim <= 2:
            return values
        return {name: v.reshape(*x.shape[:-1], *v.shape[1:]) for name, v in values.items()}

    def position(self, values: Mapping[str, Any]) -> Floats:
        rows = {
            name: np.broadcast_to(values[name], shape)[None] for name, shape in self.shapes.items()
        }
        return np.asarray(self.positions(rows)[0])

    @_quiet
    def positions(self, values: Mapping[str, Any]) -> Any:
        """`position` for values that each lead with an axis of points."""
        flat = np.repeat(self._template[:, None], len(values[next(iter(self.shapes))]), axis=1)
        for name in self.shapes:
            flat.T[:, self.layout.variables[name].cells] = values[name]
        return self._position(flat)

    def _position(self, flat: Floats) -> Any:
        for term in self.terms if self.layout.slots else ():
            term.invert(flat)
        return self.scales.position(flat)

    @_quiet
    def cells_at(self, x: Floats) -> Floats:
        return self._fill(x)[0]

    def pars(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return self.inputs(values)

    def pars_each(self, x: Floats) -> dict[str, Any]:
        return self.inputs.each(self.values(x))

    @_quiet
    def allows(self, x: Floats) -> NDArray[np.bool_]:
        allowed = np.isfinite(self.scales.bounds(transforms.natural, x)).all(axis=-1)
        if self._checked.size:
            allowed &= self._within_limits(self._fill(x)[0])
        return np.asarray(allowed)

    def log_prior(self, x: Floats) -> float:
        return self.at(np.asarray(x, dtype=float))[0]

    def at(self, x: Floats) -> tuple[float, dict[str, Any]]:
        """The log prior and, if that is finite, the values. This runs at every step of a chain."""
        if compiled := self.compiled.density:
            try:
                if math.isfinite(sum(found := compiled(x.tolist()))):
                    return found[0], {
                        name: np.array(found)[slots] if slots.ndim else found[slots]
                        for name, slots in self.slots.items()
                    }
            except (ArithmeticError, ValueError):
                pass
        return self._at(x)

    @_quiet
    def _at(self, x: Floats) -> tuple[float, dict[str, Any]]:
        flat, jacobian = self._fill(x)
        if not math.isfinite(flat[self.scales.cells].sum()) or not self._within_limits(flat):
            return -math.inf, {}
        total = float(jacobian) if self.has_prior else 0.0
        for density in self._densities:
            total += density(flat)
            if not -math.inf < total < math.inf:
                return -math.inf, {}
        return float(total), self._values(flat)

    @_quiet
    def at_each(self, x: Floats) -> tuple[Floats, dict[str, Any]]:
        """`at` for each row of `x`, leaving aside the bounds of derived values."""
        flat, jacobian = self._fill(x)
        start = jacobian if self.has_prior else np.zeros(len(x))
        return sum((density(flat) for density in self._densities), start), self._values(flat)

    @_quiet
    def draw(self, rng: np.random.Generator) -> Floats:
        if not self.can_draw:
            raise FitError(
                "Nothing can be drawn from this prior." if self.has_prior else "There is no prior.",
                hint="Write it in the ~ language, or give SciPy distributions.",
            )
        for _ in range(_DRAW_ATTEMPTS):
            flat = self._template.copy()
            for term in self.terms:
                term.draw(flat, rng)
            x = self.spread_integers(self._position(flat), rng)
            if np.isfinite(x).all() and self.at(x)[0] > -math.inf:
                return x
        raise FitError(
            f"None of {_DRAW_ATTEMPTS} draws from the prior was valid and within the bounds.",
            hint="Use priors that keep to the bounds, such as LogNormal or TruncatedNormal.",
        )

    def spread_integers(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Move each integer cell to anywhere among the reals that round to it."""
        if not (whole := self.scales.integer).any():
            return x
        moved = self.unbounded(self.natural(x) + whole * rng.uniform(-0.5, 0.5, x.shape))
        return np.where(whole, moved, x)

    def _fill(self, x: Floats) -> tuple[Floats, Floats]:
        template = self._template
        flat = template.copy() if x.ndim == 1 else np.repeat(template[:, None], len(x), axis=1)
        jacobian = self.scales.fill(x, flat)
        for rule in self._rules:
            rule(flat)
        return flat, jacobian

    def _values(self, flat: Floats) -> dict[str, Any]:
        return {v.name: value_of(v, self.layout, flat) for v in self.inputs.varying}

    def _within_limits(self, flat: Floats) -> Any:
        if not self._checked.size:
            return True
        found, (low, high) = flat[self._checked].T, self._limits
        return ((found >= low) & (found <= high)).all(axis=-1)


def _unpickle(packed: bytes) -> Space:
    return Space(pickle.loads(packed))


def make_space(
    likelihood: Any,
    *,
    prior: Any = None,
    fixed: Any = None,
    starts: Sequence[Mapping[str, Floats]] = (),
    bounds: Any = None,
    scales: Any = None,
    per_group: Any = (),
    transform: Any = None,
) -> Space:
    return Space(
        make_request(
            likelihood,
            priors=read_prior(prior),
            fixed=fixed,
            starts=starts,
            bounds=bounds,
            scales=scales,
            per_group=per_group,
            transform=transform,
        )
    )


def restore_space(recipe: bytes, *, prior: Any = None, transform: Any = None) -> Space:
    """The space that gave `recipe`. `prior` and `transform` give back its Python code, if any."""
    request: Request = serialisation.from_bytes(
        recipe, "parameter space", "The fit's parameter space"
    )
    if prior is not None:
        given = read_prior(prior)
        if serialisation.digest(given) != serialisation.digest(request.priors):
            raise ParameterError("This is not the prior that the fit used.")
        request.priors = given
    if transform is not None and not request.transformed:
        raise ParameterError("This fit used no transform.")
    request.transform = transform
    return Space(request)
