"""The result of a Bayesian method."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from motes._execution.checkpoint import Checkpoint
from motes._execution.convergence import read_goal
from motes._execution.execution import executing
from motes._execution.progress import Progress
from motes._execution.sampling import ChainDraws, resumed, sample
from motes._labels import Arrays, labelled
from motes._prediction.predictor import N_DRAWS, Draw, Seed
from motes._prediction.prior import simulate_prior
from motes._problem.earlier import Earlier, earlier
from motes._results.diagnostics import doubts, summarise
from motes._results.pointwise import pointwise
from motes._results.predictive import Predictive, log_likelihoods
from motes._results.result import About, Pictures, Variables, about, as_arrays, with_error
from motes._results.saving import attributes, octets
from motes._run.options import whole_number
from motes.errors import FitError
from motes.method import Draws

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from motes._pictures.plot import Drawing

_AXES = ("chain", "draw")
_PRIOR_DRAWS = 2000


class Fit(Predictive):
    """Draws from a posterior, with all that is needed to judge, use and repeat them.

    A method gives `draws` and `stats` as arrays of shape (chain, draw, *own axes), equally
    weighted. `markov` is false for a population of draws, whose order means nothing. `evidence`
    is the log of the marginal likelihood and its standard error.
    """

    _kind = "fit"

    def __init__(
        self,
        *,
        draws: Mapping[str, ArrayLike],
        stats: Mapping[str, ArrayLike] | None = None,
        warmup: Mapping[str, ArrayLike] | None = None,
        warmup_stats: Mapping[str, ArrayLike] | None = None,
        evidence: tuple[float, float] | None = None,
        markov: bool = True,
        resume: Any = None,
        **about: Unpack[About],
    ) -> None:
        super().__init__(**about)
        self.log_evidence = None if evidence is None else float(evidence[0])
        self.log_evidence_se = None if evidence is None else float(evidence[1])
        self._draws = as_arrays(draws)
        self._stats = as_arrays(stats)
        self._warmup = as_arrays(warmup)
        self._warmup_stats = as_arrays(warmup_stats)
        self._markov = markov
        self._resume = resume

    @property
    def posterior(self) -> xr.Dataset:
        """The draws after warm-up, by (chain, draw)."""
        return self._labelled(self._draws, *_AXES)

    @property
    def sample_stats(self) -> xr.Dataset:
        """What the sampler recorded at each draw."""
        return labelled(self._stats, dict.fromkeys(_AXES))

    @property
    def warmup(self) -> xr.Dataset:
        """The draws made while the sampler was tuning itself. They are not from the posterior."""
        return self._labelled(self._warmup, *_AXES)

    @property
    def warmup_stats(self) -> xr.Dataset:
        """What the sampler recorded during warm-up."""
        return labelled(self._warmup_stats, dict.fromkeys(_AXES))

    def summary(self, *, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Summarise the posterior, and how well the chains mixed.

        Args:
            quantiles: The quantiles to give, from 0 to 1.

        Returns:
            A pandas table with a row for each cell of each parameter: `mean`, `sd`, the quantiles
            and, for Markov chains, `r_hat`, `ess_bulk` and `ess_tail`.

        Example:
            >>> list(fit.summary(quantiles=[0.05, 0.95]))
            ['mean', 'sd', '5%', '95%', 'r_hat', 'ess_bulk', 'ess_tail']
        """
        return summarise(self._cells(self._draws, 2), quantiles, markov=self._markov)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the result, with what to change."""
        if not self._markov:
            return self._warnings
        cells, noisy = self._cells(self._draws, 2), not self.likelihood.exact
        return (*self._warnings, *doubts(cells, self.summary(), self._stats, noisy=noisy))

    def extend(
        self,
        n_draws: int | None = None,
        *,
        min_ess: int | None = None,
        max_draws: int | None = None,
        executor: Any = None,
        n_workers: int | None = None,
        progress: bool = True,
    ) -> Fit:
        """Let each chain go on from where it stopped, with no new warm-up.

        Args:
            n_draws: How many more draws to take from each chain.
            min_ess: Go on until every parameter has this bulk ESS and a good R-hat, as in `fit`.
            max_draws: With `min_ess`, the most draws of each chain, the old ones included.
            executor: A `concurrent.futures.Executor` or a Dask `Client` to do the work.
            n_workers: Without an executor, the most local processes.
            progress: Whether to report on standard error.

        Returns:
            A new `Fit`, the same as one that had asked for all of the draws at first.

        Example:
            >>> fit.extend(50).posterior.sizes["draw"] - fit.posterior.sizes["draw"]
            50
        """
        if not self._resume:
            raise FitError(
                f"This {self.method} fit cannot be extended: it holds no chains to go on from.",
                hint="Fit again with a larger n_draws.",
            )
        stored = bytes(self._resume)
        job, plan, chains = resumed(stored, self.method, self.likelihood, self._space, self.seed)
        goal = read_goal(min_ess, max_draws)
        if goal and n_draws is None:
            plan.n_draws = max(plan.n_draws, goal.first_check(plan.n_chains))
        else:
            plan.n_draws += whole_number("n_draws", n_draws, least=1)
        bar = Progress(self.method, shown=progress)
        with executing(job, executor, n_workers, Checkpoint(None), bar) as execution:
            outcome = sample(execution, plan, goal, chains)
        notes = [note for note in self.notes if note.startswith(("Picked", "Reparametrised"))]
        assert isinstance(outcome.found, Draws)
        longer = fit_of(outcome.found, about(outcome, self.settings, notes))
        longer.seconds = outcome.seconds + (self.seconds or 0.0)
        longer._warn()
        return longer

    def prior_predictive(
        self,
        *,
        n_draws: int = N_DRAWS,
        variables: Sequence[str] | None = None,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Simulate data from the fit's prior, at the times of the real data.

        Args:
            n_draws: The number of parameter sets to draw. Each gives one simulated data set.
            variables: The states, outputs and data streams to keep. By default, the streams.
            seed: The fit's by default, so that a call repeats exactly.

        Returns:
            An xarray dataset by (group, draw, time, own axes), without `group` if there are none.

        Example:
            >>> fit.prior_predictive(n_draws=20)["cases"].shape
            (20, 10)
        """
        seed = self._chosen(seed)
        return simulate_prior(self.likelihood, self._space, n_draws, variables, seed)

    @functools.cached_property
    def _prior(self) -> Arrays:
        """Draws from the prior as one chain, or none if it cannot be drawn from."""
        if not self._space.can_draw:
            return {}
        space, rng = self._space.centred, np.random.default_rng(self.seed)
        return as_arrays(space.values([[space.draw(rng) for _ in range(_PRIOR_DRAWS)]]))

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self._draws.values())).shape[:2]

    def _finding(self) -> str:
        n_chains, n_draws = self._shape
        size = f"{n_chains * n_draws} draws"
        if self._markov:
            size = f"{n_chains} chain{'s' * (n_chains != 1)} of {n_draws} draws"
        if self.log_evidence is None:
            return size
        return f"{size}, log evidence {with_error(self.log_evidence, self.log_evidence_se)}"

    def _draw(self, place: int) -> Draw:
        where = np.unravel_index(place, self._shape)
        return {name: values[where] for name, values in self._draws.items()}

    def _total(self) -> int:
        """The number of draws, which is refused if it is 0."""
        if not (total := int(np.prod(self._shape))):
            raise FitError("This fit has no draws: it was stopped during warm-up.")
        return total

    def _centre(self) -> Draw:
        """The draw nearest the mean. Unlike the mean itself, it is sure to be a valid point."""
        total, distance = self._total(), np.zeros(self._shape)
        for values in self._cells(self._draws, 2).values():
            if np.isfinite(values).all() and (spread := values.std()):
                distance += ((values - values.mean()) / spread) ** 2
        return self._draw(int(distance.reshape(total).argmin()))

    def _sample(self, n_draws: int | None) -> list[Draw]:
        total = self._total()
        count = int(n_draws or total)
        return [self._draw((2 * n + 1) * total // (2 * count)) for n in range(count)]

    def _as_prior(self) -> Earlier:
        return earlier(self._space, self._draws)

    def _stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        evidence = self.log_evidence, self.log_evidence_se
        return {
            **attributes(self, "_draws _stats _warmup _warmup_stats _markov _prior"),
            "evidence": None if evidence[0] is None else evidence,
            "resume": octets(self._resume),
        }, {
            "posterior": self.posterior,
            "sample_stats": _for_arviz(self.sample_stats),
            "warmup_posterior": self.warmup,
            "warmup_sample_stats": _for_arviz(self.warmup_stats),
            "log_likelihood": pointwise(self.likelihood, self._space, self._draws),
            "prior": self._labelled(self._prior, *_AXES),
        }

    def _parameter_pictures(self) -> Pictures:
        return {**({"traces": self._traces} if self._markov else {}), "pairs": self._pairs}

    def _traces(self, variables: Variables) -> Drawing:
        from motes._pictures.parameters import draw_traces

        warmup = {**self._cells(self._warmup, 2), **log_likelihoods(self._warmup_stats)}
        traces = self._cells(self._draws, 2, variables)
        traces |= {} if variables else log_likelihoods(self._stats)
        return lambda figure: draw_traces(figure, traces, warmup, run="chain", step="draw")

    def _pairs(self, variables: Variables) -> Drawing:
        from motes._pictures.parameters import draw_pairs

        self._total()
        draws, prior = self._cells(self._draws, 2, variables), self._cells(self._prior, 2)
        return lambda figure: draw_pairs(figure, draws, prior, what="posterior")


def _for_arviz(stats: xr.Dataset) -> xr.Dataset:
    """ArviZ takes any `log_likelihood` for pointwise values, and indexes by `diverging`."""
    if "diverging" in stats:
        stats = stats.assign(diverging=stats["diverging"] > 0)
    return stats.rename(
        {"log_likelihood": "total_log_likelihood"} if "log_likelihood" in stats else {}
    )


def fit_of(found: Draws, known: About) -> Fit:
    values = known["space"].values
    chains: dict[str, Any] = {}
    if isinstance(found, ChainDraws):
        chains = attributes(found, "warmup_stats resume") | {"warmup": values(found.warmup)}
    sampled = attributes(found, "stats evidence markov")
    return Fit(draws=values(found.x), **sampled, **chains, **known)
