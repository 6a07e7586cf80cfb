from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import pytest

import motes
from motes.method import Sampler, State
from support.fitting import LINEAR_PRIOR, assert_same_draws, fit, linear

OPTIONS = {"prior": LINEAR_PRIOR, "method": "metropolis", "n_warmup": 200}


@pytest.fixture(scope="module")
def exact():
    return linear(deterministic=True)


@pytest.fixture(scope="module")
def reached(exact):
    return fit(exact, min_ess=400, **OPTIONS)


def test_a_fit_runs_until_the_ess_that_its_summary_gives_and_little_further(reached):
    summary = reached.summary()
    assert 400 <= summary["ess_bulk"].min() < 520 and summary["r_hat"].max() <= 1.05
    assert reached.warnings == () and reached.settings["min_ess"] == 400


def test_the_draws_are_those_of_a_fit_of_that_length(exact, reached):
    assert_same_draws(reached, fit(exact, n_draws=reached.settings["n_draws"], **OPTIONS))


def test_a_checkpoint_or_an_executor_changes_nothing(exact, reached, tmp_path):
    fit(exact, min_ess=150, checkpoint=tmp_path / "run", **OPTIONS)
    with ThreadPoolExecutor(2) as pool:
        found = fit(exact, min_ess=400, checkpoint=tmp_path / "run", executor=pool, **OPTIONS)
    assert_same_draws(found, reached)


def test_n_draws_is_the_fewest(exact):
    assert fit(exact, min_ess=10, n_draws=300, **OPTIONS).posterior.sizes["draw"] == 300


def test_the_limit_gives_a_warning_and_the_fit_goes_on_from_there(exact, capsys):
    short = fit(exact, min_ess=400, max_draws=60, **OPTIONS)
    assert short.posterior.sizes["draw"] == 60
    assert "min_ess=400 was not reached within the limit of 60 draws" in short.warnings[0]
    longer = short.extend(min_ess=400, n_workers=1)
    assert longer.summary()["ess_bulk"].min() >= 400 and longer.warnings == ()
    assert "100% in" in (last := capsys.readouterr().err.splitlines()[-1]) and "(ESS 4" in last


class Apart(Sampler):
    """Each chain mixes well, around a place of its own."""

    name: ClassVar[str] = "apart"

    def explore(self, problem):
        return problem.map(lambda target, item: item / 2, range(4))

    def init(self, chain, start):
        return State(chain(start.x * 0 + chain.explored[chain.index]))

    def step(self, chain, state):
        return State(chain(chain.index / 2 + chain.rng.normal(size=2))), {}

    def notes(self, states):
        return [f"There are {len(states)} chains."]


def test_chains_that_disagree_never_reach_the_goal(exact):
    found = fit(exact, prior=LINEAR_PRIOR, method=Apart, n_warmup=0, min_ess=3)
    assert found.posterior.sizes["draw"] == 300 and "the R-hat of" in found.warnings[0]
    assert found.posterior["x0"][:, 0].values.tolist() == [0, 0.5, 1, 1.5]
    assert found.notes == ("There are 4 chains.",)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (OPTIONS | {"min_ess": 0}, "min_ess must be a whole number"),
        (OPTIONS | {"max_draws": 10}, "Give min_ess too"),
        ({"start": {"x0": 0}, "method": "optimise", "min_ess": 400}, "Markov chains"),
    ],
)
def test_a_goal_that_makes_no_sense_is_refused(exact, options, words):
    with pytest.raises(motes.ParameterError, match=words):
        fit(exact, **options)
