"""Running a likelihood's groups one at a time, with parameters for each particle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from motes.errors import FitError
from motes.method import Space, Target
from motes.protocols import Floats, PerParticle, System
from motes_inference._widths import Mask

if TYPE_CHECKING:
    from motes import Likelihood


@dataclass(frozen=True)
class Group:
    """One group of the data, or all of it where there are no groups."""

    space: Space
    likelihood: Likelihood
    name: str | None
    cells: Mask  # those of `x` that move this group's likelihood

    def pars(self, x: Floats) -> Any:
        """This group's parameters at one `x`, or for each row of `x`."""
        pars = self.space.pars_each(x) if x.ndim > 1 else self.space.pars(self.space.values(x))
        own = pars.get(self.name) if self.name is not None else None
        return own if isinstance(own, dict) else pars

    def series(self) -> list[tuple[float, Any]]:
        """Each time, and what was observed then."""
        times = self.likelihood.times.tolist()
        return list(zip(times, self.likelihood.observations(), strict=True))

    def system(self, x: Floats, n_particles: int, seed: int) -> System:
        return self.likelihood.replace(seed=seed).system(self.pars(x), n_particles=n_particles)

    def log_density(self, system: Any, pars: Mapping[str, Any], observation: Any) -> Floats:
        """Of each particle of a system that has `pars`, by the likelihood's `compare` if any."""
        if (compare := self.likelihood.compare) is None:
            return np.asarray(system.log_density(observation))
        if all(np.isnan(value).all() for value in observation.values()):
            return np.zeros(system.n_particles)
        state = {name: value[:, 0] for name, value in system.record([system.time]).items()}
        defaults = {name: known.default for name, known in self.likelihood.model.parameters.items()}
        given = {
            n: np.asarray(v.values if isinstance(v, PerParticle) else v)[()]
            for n, v in pars.items()
        }
        try:
            return np.broadcast_to(
                compare(state, observation, defaults | given), system.n_particles
            )
        except TypeError as fault:
            raise FitError(
                f"compare failed when each particle had its own parameters: {fault}.",
                hint="A fitted parameter has an axis of particles here. Use NumPy's functions.",
            ) from fault


def groups_of(target: Target) -> list[Group]:
    space, whole = target.space, target.likelihood
    names = whole.groups or (None,)
    groups = []
    for group, likelihood in enumerate(whole.split() if whole.groups else [whole]):
        cells = np.zeros(space.size, dtype=bool)
        for block in space.blocks:
            cells[block.cells] = block.groups is None or group in block.groups
        groups.append(Group(space, likelihood, names[group], cells))
    return groups


def fresh_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def require_draws(space: Space, method: str) -> None:
    if not space.can_draw:
        raise FitError(
            f"The method '{method}' starts from draws of the prior, and this prior is only a "
            "density.",
            hint="Write the prior with `~` or as SciPy distributions, or use a method with chains.",
        )
