"""What motes hands to a method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from motes.method._records import Point
from motes.protocols import Floats

if TYPE_CHECKING:
    from motes._likelihood.likelihood import Likelihood

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Block:
    """Cells of `x` that belong together, and the groups (by position) whose likelihood they move.

    `groups` is None for all of the data, and empty for parameters that only the prior reads.
    """

    cells: NDArray[np.intp]
    groups: tuple[int, ...] | None


class Space(Protocol):
    """The fitted parameters, as one flat vector `x` in which every finite value is within bounds.

    A cell with one bound is on the log scale, `low + exp(x)` or `high - exp(x)`, and a cell with
    two is on the logit scale. A simplex of k cells takes k - 1 cells of `x`. An integer is the
    rounding of a real whose bounds are a half wider. "Values" are the fitted and derived
    parameters by name, on their natural scale; a per-group one has a leading group axis.

    For a Bayesian method, a cell whose prior has a fitted spread or bound is standardised by them.
    It then has no bounds of its own, and only `values` gives its value.
    """

    @property
    def size(self) -> int:
        """The number of cells of `x`."""

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each fitted parameter's value, in the order of `x`."""

    @property
    def slices(self) -> Mapping[str, slice]:
        """Where each fitted parameter lies in `x`."""

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each cell of `x`, such as `beta[2]`."""

    @property
    def low(self) -> Floats:
        """For each cell of `x`, the lower bound of `natural(x)`."""

    @property
    def high(self) -> Floats:
        """For each cell of `x`, the upper bound of `natural(x)`."""

    @property
    def direct(self) -> bool:
        """Whether the model takes each `natural(x)` just as it is, under the same name.

        Not so with integers, simplexes, derived values, per-group or standardised parameters, or a
        transform.
        """

    @property
    def blocks(self) -> tuple[Block, ...]:
        """`x` split into the shared cells, each group's own, and those only the prior reads."""

    @property
    def has_prior(self) -> bool:
        """Whether every fitted parameter has a prior."""

    @property
    def can_draw(self) -> bool:
        """Whether `draw` works. It does not with no prior, or one that is only a function."""

    def natural(self, x: ArrayLike) -> Floats:
        """Each cell within its bounds, unrounded, along the last axis. A simplex's are shares."""

    def unbounded(self, natural: ArrayLike) -> Floats:
        """The inverse of `natural`."""

    def log_jacobian(self, x: Floats) -> float:
        """The log of the volume by which `natural` stretches space at `x`."""

    def values(self, x: ArrayLike) -> dict[str, Any]:
        """The values at `x`. Leading axes of `x` lead each value."""

    def position(self, values: Mapping[str, Any]) -> Floats:
        """The `x` at which the fitted parameters have these values."""

    def pars(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """What the likelihood takes, fixed values included, for one set of values.

        If any value is per group, this is a dict of such dicts, by the name of the group.
        """

    def pars_each(self, x: Floats) -> dict[str, Any]:
        """What a system takes to give each particle its own row of `x`, as `PerParticle` values."""

    def allows(self, x: Floats) -> NDArray[np.bool_]:
        """For each row of `x`, whether its values, derived ones too, are finite and in bounds."""

    def log_prior(self, x: Floats) -> float:
        """The log density of the prior at `x`, Jacobian included. It is 0 with no prior."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """An `x` from the prior, within bounds."""


class Target(Protocol):
    """A posterior density on the unbounded scale, with random streams that are all its own."""

    @property
    def space(self) -> Space:
        """The fitted parameters."""

    @property
    def likelihood(self) -> Likelihood:
        """The fit's likelihood, seeded for this target."""

    @property
    def rng(self) -> np.random.Generator:
        """The source of all of the method's own random numbers."""

    @property
    def start_given(self) -> bool:
        """Whether the user chose the start."""

    @property
    def n_starts(self) -> int:
        """How many starts the user gave."""

    @property
    def has_gradient(self) -> bool:
        """Whether a call with `gradient=True` works."""

    def start(self, index: int = 0) -> Point:
        """A point of finite density, or a `FitError` that explains why none was found.

        It is the user's start (the one at `index`, cyclically, if they gave a list), with what
        that leaves out drawn from the prior, or else from near the model's defaults.
        """

    def __call__(self, x: Floats, *, gradient: bool = False) -> Point:
        """Evaluate at `x`. A failure of the model is counted, and gives a density of -inf."""

    def move(self, point: Point, x: Floats, block: Block) -> Point:
        """Evaluate at `x`, which differs from `point.x` only in `block`. Only its groups run."""

    def variant(self, **changes: Any) -> Target:
        """This target with other options for its likelihood, such as `n_particles=500`.

        The same changes give the same target, so its random streams go on from call to call.
        """


class Chain(Target, Protocol):
    """The target of one chain, and how far the chain has come."""

    @property
    def index(self) -> int:
        """Which chain this is, from 0."""

    @property
    def n_warmup(self) -> int:
        """The number of steps of warm-up."""

    @property
    def iteration(self) -> int:
        """The steps already taken, warm-up included."""

    @property
    def warming_up(self) -> bool:
        """Whether the sampler may still tune itself."""

    @property
    def explored(self) -> Any:
        """In `start` and `init`, what the sampler's `explore` gave. Leave it unchanged."""


class Problem(Target, Protocol):
    """The target of a whole run. Its random streams start afresh in each round."""

    @property
    def seed(self) -> int:
        """The fit's seed."""

    @property
    def guess(self) -> Floats | None:
        """A position near the mode, if one was found in choosing the filter."""

    def map(
        self, function: Callable[[Target, Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        """`function(target, item)` for each item, in order, on the fit's executor.

        Each call has a new target, seeded by its place in the run, so the results are the same
        wherever they ran. `function` is defined at a module's top level, or is a method of the
        plugin, or a `functools.partial` of one of those. It leaves its item unchanged. Ctrl-C
        and checkpoints fall between calls, so keep each to a second or so.
        """

    def progress(self, done: float, total: float | None, note: str = "") -> None:
        """Move the progress bar."""
