"""The corners of scipy.stats, as priors."""

import numpy as np
import pytest
from scipy import stats

import motes
from support.fitting import ARRAYS, blank, fit


def draws(prior):
    options = {"method": "metropolis", "n_chains": 1, "n_warmup": 100, "n_draws": 300}
    return fit(blank(), prior={"a": prior}, fixed=ARRAYS, **options).posterior["a"].values


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        (stats.vonmises(0.2, loc=1), 1 - np.pi, 1 + np.pi),
        (stats.rv_histogram(np.histogram([1, 2, 2, 3], bins=2), density=False), 1, 3),
    ],
)
def test_an_angle_keeps_to_one_turn_and_a_histogram_needs_no_arguments(prior, low, high):
    found = draws(prior)
    assert low <= found.min() < (low + high) / 2 < found.max() <= high


@pytest.mark.parametrize(
    ("prior", "words"),
    [(stats.gaussian_kde([1, 2, 4]), "must be a SciPy"), (stats.gaussian_kde, "its arguments")],
)
def test_what_cannot_serve_as_a_prior_is_refused(prior, words):
    with pytest.raises(motes.ParameterError, match=words):
        draws(prior)
