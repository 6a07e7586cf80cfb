"""`motes.fit`."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from motes._execution.checkpoint import Checkpoint
from motes._execution.convergence import read_goal
from motes._execution.execution import executing
from motes._execution.plugins import Plugin, configure, find_method, methods
from motes._execution.progress import Progress
from motes._execution.rounds import run_rounds
from motes._execution.sampling import make_plan, sample
from motes._fitting import choice
from motes._fitting.filtering import with_filter
from motes._fitting.outcome import make_result
from motes._likelihood.likelihood import Likelihood
from motes._problem.job import Job
from motes._problem.pilot import choose_centring, non_centred, reparametrised
from motes._problem.priors.reading import describe_prior
from motes._problem.request import read_starts
from motes._problem.space import Space, make_space
from motes._problem.starts import Starts
from motes._run.inputs import plain_values
from motes._run.options import choose_seed
from motes._serialisation import describe
from motes.errors import ParameterError
from motes.method import Method, Sampler

_GOAL = ("min_ess", "max_draws")


def fit(
    likelihood: Likelihood,
    *,
    prior: Any = None,
    fixed: Any = None,
    start: Any = None,
    bounds: Mapping[str, Any] | None = None,
    scales: Mapping[str, str] | None = None,
    per_group: Collection[str] = (),
    transform: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None,
    method: str | type[Sampler | Method] = "auto",
    n_draws: int | None = None,
    n_chains: int | None = None,
    n_warmup: int | None = None,
    thin: int | None = None,
    min_ess: int | None = None,
    max_draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    executor: Any = None,
    n_workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Fit a model's parameters to data: by MCMC if there is a prior, or else maximum likelihood.

    Args:
        likelihood: From `motes.likelihood`.
        prior: Text in the `~` language or the path of some; a dict of SciPy distributions by name;
            a function from a dict of values to a log density; an earlier `Fit`; or a list of these.
            Without one, the fitted parameters are those named in `start`, `bounds` and `scales`.
        fixed: Values that are not fitted. A value may be a dict by group.
        start: Values to begin at, a list of such dicts for the chains in turn, or an `Estimate`.
        bounds: `(low, high)` by name, with None for an open side.
        scales: "log", "logit", "simplex" or "integer" by name, where the prior does not say.
        per_group: The parameters of which each group of the data has its own.
        transform: A function from the fitted and fixed values to the model's parameters.
        method: One of `motes.methods()`, or "auto" to pick by what the likelihood offers.
        n_draws: Draws kept from each chain: 1,000 by default. With `min_ess`, the fewest.
        n_chains: 4 by default.
        n_warmup: Steps in which each chain tunes itself. The method sets the default.
        thin: Steps taken for each draw that is kept.
        min_ess: Sample until every parameter has this bulk effective sample size, and an R-hat of
            at most 1.05. 400 is enough for most purposes.
        max_draws: With `min_ess`, the draws from each chain at which to stop with a warning:
            by default, 100 times `min_ess`.
        seed: It settles every random number of the fit. The result records it.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to do the work.
        n_workers: Without an executor, the most local processes: one for each core by default.
        checkpoint: A file to keep up to date, and to go on from if it exists.
        progress: Whether to report on standard error.
        options: The method's own, such as `target_accept` for "nuts".

    Returns:
        A `Fit` from a Bayesian method, an `Estimate` from a search for the maximum, or a `Profile`.
        Each has `summary()`, `plot()` and `warnings`.

    Example:
        >>> import motes
        >>> model = motes.parse('''
        ... initial(x) <- 10
        ... update(x) <- x * growth
        ... growth <- parameter()
        ... cases <- data()
        ... cases ~ Poisson(x)
        ... ''')
        >>> likelihood = motes.likelihood(model, {"time": [1, 2, 3], "cases": [12, 15, 17]})
        >>> fit = motes.fit(likelihood, prior="growth ~ Uniform(1, 2)", min_ess=200, seed=1)
        >>> print(fit.summary().loc["growth", "mean"].round(1))
        1.2
    """
    if not all(hasattr(likelihood, name) for name in ("exact", "model", "replace")):
        raise ParameterError(
            f"fit takes a likelihood, not a {type(likelihood).__name__}.",
            hint="Make one with motes.likelihood(model, data).",
        )
    plugin = None if isinstance(method, str) and method == "auto" else find_method(method)
    starts = read_starts(plain_values(start, likelihood._options), likelihood.groups or ())
    shaping = {"fixed": fixed, "bounds": bounds, "scales": scales, "per_group": per_group}
    space = make_space(likelihood, prior=prior, starts=starts, transform=transform, **shaping)
    methods()  # a checkpoint holds their records, so they are loaded first
    store = Checkpoint(checkpoint)
    seed, guess, notes = choose_seed(store.seed if seed is None else seed), None, list[str]()
    any_scale = _takes_any_scale(plugin, space, options)
    rough = non_centred(space) if any_scale else space
    # A checkpoint that was begun on the bootstrap filter goes on with it.
    if not (likelihood.chose_filter and store.seed is not None and store.has("filter", None)):
        name = plugin.name if plugin else None
        likelihood, guess, notes = with_filter(likelihood, rough, starts, seed, name)
    if plugin is None:
        plugin, reasons = _pick(likelihood, space, store)
        notes += reasons
    choice.require_able(plugin, likelihood, space)
    counts = {"n_draws": n_draws, "n_chains": n_chains, "n_warmup": n_warmup, "thin": thin}
    counts |= {"min_ess": min_ess, "max_draws": max_draws}
    chosen, counts = _configured(plugin, options, counts)
    goal = read_goal(*(counts.pop(name, None) for name in _GOAL))

    def job_on(space: Space) -> Job:
        near = space.position(guess) if guess else None
        return Job(likelihood, space, Starts(space, starts), seed, chosen, near)

    if any_scale:
        if store.seed is None:
            store.centring, failed = choose_centring(job_on(rough))
            notes += failed
        space, changed = reparametrised(space, store.centring)
        notes += changed
    job = job_on(space)
    settings = {
        "prior": describe_prior(space.request.priors),
        **describe(shaping | {"per_group": sorted(space.per_group), "transform": transform}),
        **describe({"start": starts or None, **dict(chosen)}),
    }
    bar = Progress(chosen.name, shown=progress)
    for note in notes:
        bar.say(note)
    with executing(job, executor, n_workers, store, bar) as execution:
        if isinstance(chosen, Sampler):
            if (begun := store.number("n_warmup")) is not None:  # the default may have changed
                counts.setdefault("n_warmup", begun)
            outcome = sample(execution, make_plan(chosen, space, counts, goal), goal)
        else:
            outcome = run_rounds(execution)
    for note in outcome.notes:
        bar.say(note)
    result = make_result(outcome, settings, notes)
    result._warn()
    return result


def _pick(likelihood: Likelihood, space: Space, store: Checkpoint) -> tuple[Plugin, list[str]]:
    plugin, reason = choice.pick(likelihood, space)
    # An earlier version may have picked otherwise, and its checkpoint must still resume.
    for name, other in methods().items():
        if other is not plugin and store.has("method", name):
            return other, [f"Picked {name}, as the checkpoint did."]
    return plugin, [reason]


def _configured(
    plugin: Plugin, options: Mapping[str, Any], counts: Mapping[str, Any]
) -> tuple[Sampler | Method, dict[str, Any]]:
    """The method with its options, and those of the counts that motes keeps for a sampler."""
    given = {name: count for name, count in counts.items() if count is not None}
    own = given if issubclass(plugin, Method) else plugin.model_fields.keys() & _GOAL
    method = configure(plugin, {**options, **{name: given[name] for name in given if name in own}})
    return method, {name: count for name, count in given.items() if name not in own}


def _takes_any_scale(plugin: Plugin | None, space: Space, options: Mapping[str, Any]) -> bool:
    """Not so for a maximum, or for the user's own proposal, which is for the values as written."""
    bayesian = plugin is None or issubclass(plugin, Sampler) or "prior" in plugin.needs
    return bayesian and space.has_prior and options.get("covariance") is None
