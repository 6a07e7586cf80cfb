"""Data simulated from a prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from motes._prediction.predictor import N_DRAWS, Predictor, Seed, require_count
from motes._problem.space import make_space
from motes._run.options import choose_seed
from motes.errors import FitError

if TYPE_CHECKING:
    import xarray as xr

    from motes._likelihood.likelihood import Likelihood


def prior_predictive(
    likelihood: Likelihood,
    *,
    prior: Any,
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    scales: Mapping[str, str] | None = None,
    per_group: Sequence[str] = (),
    transform: Any = None,
    n_draws: int = N_DRAWS,
    variables: Sequence[str] | None = None,
    seed: Seed = None,
) -> xr.Dataset:
    """Simulate data from a prior, at the times of the real data, to check the prior before a fit.

    Args:
        likelihood: From `motes.likelihood`. Only its model, options and times are used.
        prior: As for `motes.fit`: text in the `~` language, or a dict of SciPy distributions.
        fixed: Values of parameters that are not drawn.
        bounds: `(low, high)` by name, with None for an open side. They truncate the prior.
        scales: "log", "logit", "simplex" or "integer" by name, where the prior does not say.
        per_group: The parameters of which each group of the data has its own.
        transform: A function from the drawn and fixed values to the model's parameters.
        n_draws: The number of parameter sets to draw. Each gives one simulated data set.
        variables: The states, outputs and data streams to keep. By default, the streams.
        seed: It settles every random number. The result records it in `attrs["seed"]`.

    Returns:
        An xarray dataset by (group, draw, time, the array's own axes), without `group` if the
        data have none. The parameters of each draw are coordinates.

    Example:
        >>> import motes
        >>> model = motes.parse('''
        ... initial(x) <- 10
        ... update(x) <- x * growth
        ... growth <- parameter()
        ... cases <- data()
        ... cases ~ Poisson(x)
        ... ''')
        >>> data = {"time": [1, 2, 3], "cases": [12, 13, 17]}
        >>> likelihood = motes.likelihood(model, data, backend="numpy")
        >>> checked = motes.prior_predictive(likelihood, prior="growth ~ Uniform(1, 2)", seed=1)
        >>> checked["cases"].shape
        (200, 3)
    """
    space = make_space(
        likelihood,
        prior=prior,
        fixed=fixed,
        bounds=bounds,
        scales=scales,
        per_group=per_group,
        transform=transform,
    )
    return simulate_prior(likelihood, space, n_draws, variables, choose_seed(seed))


def simulate_prior(
    likelihood: Likelihood, space: Any, n_draws: int, variables: Any, seed: int
) -> xr.Dataset:
    if not space.can_draw:
        raise FitError(
            "This prior cannot be drawn from.",
            hint="Write it in the ~ language, or as SciPy distributions.",
        )
    with Predictor(likelihood, space, seed, None) as predictor:
        count = require_count(n_draws)
        draws = [space.values(space.draw(predictor.rng)) for _ in range(count)]
        return predictor.simulated(draws, variables)
