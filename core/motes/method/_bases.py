"""The two kinds of inference plugin."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict

from motes.method._protocols import Chain, Problem, Space
from motes.method._records import Curve, Draws, Maximum, Point

Need = Literal["prior", "exact", "gradient", "stochastic", "guided"]
"""What a method cannot do without. `fit` checks each before the method starts.

prior       a prior for every fitted parameter; a `Sampler` always needs this
exact       a likelihood with no noise
gradient    an exact likelihood that has derivatives, and no integer parameters
stochastic  a likelihood that is a particle filter
guided      the guided filter, and so the Gaussian one too, through `variant(filter=...)`
"""


class _Plugin(BaseModel):
    """Its pydantic fields are the options that `fit` accepts for it.

    An instance holds only those options. It is shared between threads and sent to workers, so all
    that changes belongs in the state.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )

    name: ClassVar[str]
    needs: ClassVar[tuple[Need, ...]] = ()


class Sampler(_Plugin):
    """One step of one Markov chain.

    Chains, warm-up, bounds, seeds, progress, checkpoints, executors and diagnostics come from
    motes. The state is a `State`, or a dataclass derived from it. Take all random numbers from
    `chain.rng`, and adapt only while `chain.warming_up`.
    """

    def default_warmup(self, space: Space) -> int:
        """The steps of warm-up, where the user does not say."""
        return 1000

    def explore(self, problem: Problem) -> Any:
        """What all chains share, such as the posterior's modes, found once before any begins.

        It reaches `start` and `init` as `chain.explored`.
        """
        return None

    def start(self, chain: Chain) -> Point:
        """A point of finite density for `init`. This is not called if the user gave a start."""
        return chain.start(chain.index)

    @abstractmethod
    def init(self, chain: Chain, start: Point) -> Any:
        """The first state. `start` has a finite density, and is kept if `chain.start_given`."""

    @abstractmethod
    def step(self, chain: Chain, state: Any) -> tuple[Any, Mapping[str, float]]:
        """The next state, which may be `state` changed in place, and statistics of the step.

        Each step gives the same statistics. Diagnostics read `acceptance_rate` and `diverging`.
        """

    def notes(self, states: Sequence[Any]) -> Sequence[str]:
        """Plain facts that the chains' last states show."""
        return ()

    def warnings(self, states: Sequence[Any]) -> Sequence[str]:
        """Reasons for doubt that the chains' last states show, each with what to change."""
        return ()


class Method(_Plugin):
    """A whole run, in rounds: `init`, then `step` until `done`, then `result`.

    The state is a `Record`, or anything that a record's field may hold. motes writes a checkpoint
    after each round, and on Ctrl-C calls `result` with the state after the last whole round. So a
    round should depend on nothing but the options, the problem and the state.

    `fit` hands on `n_draws` and `n_chains` like any other option, to a method that has such fields.
    """

    @abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more round, which may be `state` changed in place."""

    @abstractmethod
    def done(self, state: Any) -> bool:
        """Whether no more rounds are needed."""

    @abstractmethod
    def result(self, problem: Problem, state: Any) -> Draws | Maximum | Curve:
        """What the state amounts to, even if not `done`. Raise `FitError` if it is too early."""
