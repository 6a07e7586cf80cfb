"""The contract between a filter and the likelihood that it serves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Protocol

from motes.filter._loop import Indices, Particles, Trace
from motes.filter._twin import Twin
from motes.protocols import Floats, System


class Series(Protocol):
    """One group's data, and a system that holds the parameters being asked about."""

    @property
    def system(self) -> System:
        """Its random streams are the likelihood's. It can also `observe`, if the model can."""

    @property
    def rows(self) -> Floats:
        """The time of each row that this run filters."""

    @property
    def restarted(self) -> bool:
        """Whether this run goes on from a snapshot."""

    @property
    def keeps_states(self) -> bool:
        """Whether this run gives the means of the states."""

    @property
    def resample_below(self) -> float:
        """The likelihood's option of that name."""

    @property
    def memory(self) -> dict[str, Any]:
        """For what `tune` finds. The copies of a likelihood that have one `near` share it."""

    def why_no_twin(self) -> str | None:
        """Why the model has no Gaussian twin, as far as is known yet; or None."""

    def is_linear(self) -> bool:
        """Whether the model is known to be linear and Gaussian, and so to be its own twin."""

    def twin(
        self, rows: range | None = None, weights: Floats | None = None, *, whole: bool = False
    ) -> Twin:
        """The Gaussian twin over some rows: by default, all.

        With the particles' `weights`, it starts now, from their mean. Unless it is `whole`, it
        leaves out the randomness that cannot reach the data.
        """

    def observation(self, row: int) -> dict[str, Any]:
        """The data of one row, by stream. NaN is missing."""

    def advance(self, row: int) -> None:
        """Run the system on to a row, by the model's own dynamics."""

    def log_density(self, row: int) -> Floats:
        """Of a row's data for each particle, by the `~` lines or the user's `compare`."""

    def uniforms(self, count: int) -> Floats:
        """The next random numbers of the stream that is kept for resampling."""


class Filter(Particles):
    """A way to find a stochastic model's likelihood. As it stands, this is the bootstrap filter.

    A subclass has a `name`, and overrides the steps that it takes differently. Groups, missing
    values, states, trajectories, snapshots, seeds and fitting come from motes. Take random numbers
    only from `series`. A model with no randomness has an exact likelihood, and uses no filter.
    """

    name: ClassVar[str]
    kind: Literal["exact", "unbiased", "approximate"] = "unbiased"
    """How its estimate stands to the model's likelihood."""
    noisy: ClassVar[bool] = True
    """Whether two calls with the same parameters differ."""
    differentiable: ClassVar[bool] = False
    """Whether `value_and_gradient` works."""
    default_particles: ClassVar[int] = 1000

    def __init__(self, series: Series) -> None:
        self.series = series

    def why_not(self) -> str | None:
        """What stops this filter serving the model, whatever its parameters; or None."""
        return None

    def tune(self) -> None:
        """Called once, at the parameters `near`, if the likelihood was given those."""

    def at_once(self, trace: Trace) -> bool:
        """Fill `trace` without the steps below, if that is quicker, and say whether it did.

        This is tried for runs from the start that keep nothing but the final particles.
        """
        return False

    def begin(self, trace: Trace, pauses: Sequence[float]) -> None:
        """Start a run. At `pauses`, the particles will be saved as the filtering distribution."""
        if not self.series.restarted:
            self.series.system.reset()

    def propose(self, row: int) -> None:
        """Move the particles on to a row."""
        self.series.advance(row)

    def weigh(self, row: int) -> Floats:
        """What to add to each particle's log weight. This may move the particles too."""
        return self.series.log_density(row)

    def uniform(self) -> float:
        """The random number for one resampling."""
        return float(self.series.uniforms(1)[0])

    def reorder(self, ancestors: Indices) -> None:
        """Put a copy of its ancestor in each particle's place."""
        self.series.system.reorder(ancestors)

    def finish(self, trace: Trace) -> None:
        """Amend what a whole run found, before the user sees it."""

    def log_likelihood(self) -> float | None:
        """The sum of the terms, if there is a quicker way to it than a run; or None."""
        return None

    def value_and_gradient(self, wrt: tuple[str, ...]) -> tuple[float, dict[str, Any]]:
        """The log-likelihood, and its derivatives by these parameters."""
        raise NotImplementedError
