"""Models that no one would write compile on every backend, and the backends agree on them.

For a longer search: MOTES_RANDOM_MODELS=500 pytest tests/backends/test_random_models.py
"""

import os

import pytest
from hypothesis import given, settings

import motes
from support.random_models import random_models


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@settings(max_examples=int(os.environ.get("MOTES_RANDOM_MODELS", "10")))
@given(random_models())
def test_the_backends_agree_on_random_models(case):
    model = motes.parse(case.text)
    validation = motes.validate(
        model, case.pars, case.times, backends=["numba", "c"], **case.options
    )
    assert validation.ok, validation


@pytest.mark.parametrize("rule", ["update", "deriv"])
def test_a_model_whose_arrays_are_all_empty_runs(rule):
    model = motes.parse(f"n <- parameter(); dim(x) <- n; initial(x[]) <- 1; {rule}(x[]) <- x[i]")
    validation = motes.validate(model, {"n": 0}, [2])
    assert validation.ok, validation
