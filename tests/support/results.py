"""Results whose draws are chosen by the test, so that what follows from them is known exactly."""

import numpy as np

import motes
from motes._problem.space import make_space

AUTOREGRESSION = """
initial(x) <- Normal(0, 1)
update(x) <- Normal(a * x + drift, 0.5)
a <- parameter(0.8)
drift <- parameter(0)
y <- data()
y ~ Normal(x, 0.7)
"""
Y = np.array([0.9, 1.4, np.nan, 2.6, 1.7, 0.2, 1.1, 2.3])
SERIES = {"time": np.arange(1.0, 9), "y": Y}


def fit_of(likelihood, draws, *, warnings=(), **describing):
    """A fit of one chain with these draws. `describing` is as for `motes.fit`."""
    describing.setdefault("prior", "\n".join(f"{name} ~ Normal(0, 1)" for name in draws))
    space = make_space(likelihood, **describing)
    return motes.Fit(
        draws={name: np.asarray(values, float)[None] for name, values in draws.items()},
        likelihood=likelihood,
        space=space,
        method="chosen",
        seed=1,
        settings={"prior": str(describing["prior"])},
        per_group=space.per_group,
        warnings=warnings,
    )


def autoregression(data=SERIES, **options):
    model = motes.parse(AUTOREGRESSION, name="autoregression")
    return motes.likelihood(model, data, **{"n_particles": 100, "seed": 1, **options})


def assert_moments(values, mean, variance):
    """Within four standard errors, taking the draws as independent and near normal."""
    count = len(values)
    assert np.all(np.abs(values.mean(axis=0) - mean) < 4 * np.sqrt(variance / count))
    np.testing.assert_allclose(values.var(axis=0), variance, rtol=4 * np.sqrt(2 / count))
