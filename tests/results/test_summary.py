import numpy as np
import pytest
from scipy import signal, stats

import motes
from motes._results.diagnostics import doubts, summarise
from support.results import autoregression, fit_of

RNG = np.random.default_rng(1)
INDEPENDENT = RNG.standard_normal((4, 5000))


def warnings_about(draws, **recorded):
    table = summarise({"a": draws}, [0.5], markov=True)
    return " ".join(doubts({"a": draws}, table, recorded, noisy=True))


def test_the_summary_of_an_autoregression_has_its_known_quantiles_and_effective_size():
    draws = signal.lfilter([0.6], [1, -0.8], INDEPENDENT)
    row = summarise({"a": draws}, [0.025, 0.975], markov=True).loc["a"]
    assert row["ess_bulk"] == pytest.approx(draws.size * 0.2 / 1.8, rel=0.15)
    assert row["r_hat"] == pytest.approx(1, abs=0.01)
    expected = [0, 1, *stats.norm.ppf([0.025, 0.975])]
    np.testing.assert_allclose(row[["mean", "sd", "2.5%", "97.5%"]], expected, atol=0.12)
    assert warnings_about(draws) == ""


def test_chains_that_disagree_drift_or_stick_each_say_what_to_change():
    assert "chains disagree" in warnings_about(INDEPENDENT + np.arange(4)[:, None])
    assert "chains disagree" in warnings_about(INDEPENDENT[:1] + np.linspace(0, 4, 5000))
    assert "Raise n_draws to about" in warnings_about(INDEPENDENT[:, :15])
    stuck = INDEPENDENT.copy()
    stuck[2, 1000:2000] = 0.1
    assert "Chain 2 was stuck at one point for up to 1000" in warnings_about(stuck)
    assert "Raise target_accept" in warnings_about(INDEPENDENT, diverging=INDEPENDENT > 3)


def test_cells_are_labelled_by_group_and_from_one():
    series = {"time": [1], "y": [0.0]}
    fit = fit_of(
        autoregression({"east": series, "west": series}),
        {"drift": INDEPENDENT[:2].T, "a": INDEPENDENT[2]},
        per_group=["drift"],
    )
    assert list(fit.summary().index) == ["drift[east]", "drift[west]", "a"]
    assert "drift[west]" in repr(fit)
    with pytest.raises(motes.ParameterError, match=r"0\.025"):
        fit.summary(quantiles=[2.5])
