"""The cells of `x` along which a likelihood is a staircase."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from motes._derive.steps import stepped_parameters
from motes._likelihood.likelihood import Likelihood
from motes._lower.kernels import running
from motes._model import Model
from motes.method._protocols import Space
from motes.protocols import Floats

_ANYWHERE = 0.1372  # on the unbounded scale, and on the edge of no stair
_NUDGE, _STRIDE = 1e-6, 3.0


def stepped_cells(likelihood: Likelihood, space: Space) -> NDArray[np.bool_]:
    """The cells along which the likelihood moves in steps, so that its gradient is no guide.

    These are whole numbers, values that a prior or a transform rounds, and values that reach the
    model's comparisons or roundings, as the day of a change does in discrete time.

    Args:
        likelihood: That of the fit.
        space: Its fitted parameters.

    Returns:
        A mask over the cells of `x`.
    """
    x, found = np.full(space.size, _ANYWHERE), np.zeros(space.size, dtype=bool)

    def groups(at: Floats) -> list[dict[str, Any]]:
        pars = space.pars(space.values(at))
        return [own for own in pars.values() if isinstance(own, dict)] or [pars]

    def moved(shift: Floats) -> set[str]:
        pairs = zip(here, groups(x + shift), strict=True)
        return {name for a, b in pairs for name in a if not np.array_equal(a[name], b[name])}

    # A transform may fail at values of our choosing, and that is for the fit itself to report.
    with contextlib.suppress(Exception):
        here = groups(x)
        stepped = _stepped_in_model(likelihood, here[0])
        for cell in range(space.size):
            own = np.arange(space.size) == cell
            near = moved(_NUDGE * own)
            rounded = not near and (moved(_STRIDE * own) or moved(-_STRIDE * own))
            found[cell] = bool(rounded or near & stepped)
    return found


def _stepped_in_model(likelihood: Likelihood, pars: dict[str, Any]) -> set[str]:
    if not isinstance(model := likelihood.model, Model):
        return set()
    options = replace(likelihood._options, deterministic=True)
    prepared = model._compiler.prepare(pars, options, 1, sizes_only=True)
    lowered = prepared.specialisation.lowered(running)
    return stepped_parameters(lowered, compared_outside=likelihood.compare is not None)
