"""Filters written as a third party would write them."""

import numpy as np
import pytest

import motes
from motes.filter import Filter, systematic
from motes.testing import check_filter


class Auxiliary(Filter):
    """It resamples by how well each particle would explain the next row if it stood still."""

    name = "auxiliary"

    def look_ahead(self, row):
        return 0.5 * self.series.log_density(row + 1)


class Stratified(Filter):
    name = "stratified"

    def resample(self, log_weights, u):
        running, n = np.exp(log_weights - log_weights.max()).cumsum(), len(log_weights)
        return running.searchsorted((np.arange(n) + self.series.uniforms(n)) * running[-1] / n)


class Overconfident(Filter):
    name = "overconfident"

    def weigh(self, row):
        return 2 * self.series.log_density(row) + np.random.normal(0, 0.01)


@pytest.mark.parametrize("kind", ["bootstrap", Auxiliary, Stratified])
def test_sound_filters_keep_the_contract(kind):
    check_filter(kind)


def test_a_faulty_filter_is_told_each_promise_that_it_breaks():
    with pytest.raises(AssertionError, match="it gives the kalman likelihood") as refusal:
        check_filter(Overconfident)
    assert "a seed repeats it" in str(refusal.value)


def test_an_unknown_filter_is_named_with_the_nearest():
    model = motes.parse("initial(x) <- 0\nupdate(x) <- Normal(x, 1)\ny <- data()\ny ~ Normal(x, 1)")
    with pytest.raises(motes.ParameterError, match="Did you mean 'bootstrap'"):
        motes.likelihood(model, {"time": [1], "y": [1]}, filter="botstrap")


@pytest.mark.parametrize("u", [1e-16, 0.3, 1 - 1e-16])
def test_systematic_resampling_gives_each_particle_its_share_in_each_filter(u):
    weights = np.array([[0.0, 0.5, 0.2, 0.3, 0.0], [0.25, 0.0, 0.0, 0.15, 0.6]])
    with np.errstate(divide="ignore"):
        children = np.bincount(systematic(np.log(weights), u, 7), minlength=10).reshape(2, 5)
    assert (children.sum(axis=1) == 7).all()
    assert (np.abs(children - 7 * weights) < 1).all()
