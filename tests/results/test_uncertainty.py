"""The draws around a maximum, against likelihoods whose shape is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from motes import FitError, MotesWarning
from motes._results.uncertainty import plausible


def draws_around(centre, log_likelihoods, *, noise=0.0, count=1500):
    size, jitter = len(centre), np.random.default_rng(1)
    space = SimpleNamespace(
        low=np.full(size, -np.inf), high=np.full(size, np.inf), labels=list("abcdef"[:size])
    )

    def noisy(x):
        return log_likelihoods(x - centre) + noise * jitter.standard_normal(len(x))

    return plausible(noisy, space, np.array(centre), count, np.random.default_rng(2)) - centre


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.06), (0.3, 0.15), (1, 0.25)])
def test_a_ridge_between_parameters_of_very_different_sizes_is_recovered(noise, tolerance):
    sd = np.array([1e-7, 1e3, 0.5])
    correlation = np.array([[1, 0.99, 0], [0.99, 1, 0.1], [0, 0.1, 1]])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / sd

    found = draws_around(
        [1e-6, 1e4, 0], lambda d: -((d @ whiten.T) ** 2).sum(axis=1) / 2, noise=noise
    )
    spreads = np.sqrt(np.linalg.eigvalsh(np.cov(found @ whiten.T, rowvar=False)))
    np.testing.assert_allclose(spreads, 1, atol=tolerance)


def test_no_draw_lies_where_the_model_fails():
    found = draws_around([1.0], lambda d: np.where(d[:, 0] < 2.5, -(d[:, 0] ** 2) / 2, -np.inf))
    assert found.max() < 2.5
    assert found.std() == pytest.approx(1, abs=0.1)


def test_a_parameter_that_the_data_ignore_is_held_and_named():
    with pytest.warns(MotesWarning, match="next to nothing about b "):
        found = draws_around([1.0, 2.0], lambda d: -(d[:, 0] ** 2) / 2)
    assert not found[:, 1].any()
    assert found[:, 0].std() == pytest.approx(1, abs=0.06)


def test_an_estimate_at_which_the_data_are_impossible_is_explained():
    with pytest.raises(FitError, match="parameter_uncertainty=False"):
        draws_around([1.0], lambda d: np.full(len(d), -np.inf))
