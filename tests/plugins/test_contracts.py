"""What comes with motes keeps the contracts, and the contracts catch what does not."""

import dataclasses

import numpy as np
import pytest

import motes
from motes._plugins import registry
from motes.method import Sampler, State
from motes.testing import check_backend, check_sampler


def fitted_line(data):
    return data["y"].mean(), data["y"] @ [-3, -1, 1, 3]


SIZES = {
    "abc": {"n_draws": 200, "min_acceptance": 0.2, "summaries": fitted_line},
    "hmc": {"n_draws": 300, "n_warmup": 150},
    "metropolis": {},
    "nuts": {"n_draws": 300, "n_warmup": 150},
    "pmcmc": {},
    "smc2": {"n_draws": 100},
    "tempering": {"n_draws": 500, "n_warmup": 300},
}


@pytest.mark.parametrize("method", SIZES)
def test_our_samplers_keep_the_contract(method):
    check_sampler(method, **SIZES[method])


def test_our_backends_keep_the_contract(backend):
    check_backend(backend)


class Careless(Sampler):
    """It forgets the prior, and draws from NumPy's global generator."""

    name = "careless"

    def init(self, chain, start):
        return State(start)

    def step(self, chain, state):
        proposal = chain(state.point.x + 0.5 * np.random.standard_normal(chain.space.size))
        gain = proposal.log_likelihood - state.point.log_likelihood
        return State(proposal) if gain > -chain.rng.exponential() else state, {}


def test_a_faulty_sampler_is_told_each_promise_that_it_breaks():
    np.random.seed(1)
    with pytest.raises(AssertionError) as refusal:
        check_sampler(Careless, n_warmup=0)
    assert "it returns the prior when there are no data" in str(refusal.value)
    assert "it drew from a global generator" in str(refusal.value)
    assert "it rejects proposals" not in str(refusal.value)


class Forgetful:
    """A backend that runs on a copy of the random streams, so that they never move on."""

    name, priority, can_filter = "forgetful", -1, False

    def __init__(self, engine=None):
        self.engine = engine

    def why_unavailable(self):
        return None

    def source(self, program):
        return "pass"

    def compile(self, program):
        return Forgetful(motes.backends()["numpy"].compile(program))

    def bind(self, job):
        return lambda: self.engine.bind(dataclasses.replace(job, streams=job.streams.copy()))()

    @motes.hookimpl
    def motes_backends(self):
        return [self]


def test_a_faulty_backend_is_told_each_promise_that_it_breaks():
    motes.register(plugin := Forgetful())
    try:
        with pytest.raises(AssertionError, match="stopping on the way changes nothing") as refusal:
            check_backend("forgetful")
    finally:
        registry().remove(plugin)
    assert "it solves a delay equation" not in str(refusal.value)
