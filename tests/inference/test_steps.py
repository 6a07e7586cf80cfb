"""Parameters along which the likelihood is a staircase."""

import numpy as np
import pytest

import motes
from motes._problem.space import make_space
from motes.method import stepped_cells
from support.fitting import assert_moments, fit

GROWTH = """
tc <- parameter()
up <- parameter(0.2)
initial(I) <- 20
update(I) <- I * exp((if (time < tc) up else -0.1) * dt)
y <- data()
y ~ Poisson(I)
"""
Y = [28, 25, 42, 56, 53, 77, 68, 102, 128, 147, 166, 217, 252, 338, 320, 290, 248, 240, 210, 192]


def growth(text=GROWTH, **options):
    return motes.likelihood(motes.parse(text), {"time": range(1, 21), "y": Y}, **options)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("update(x) <- x + (if (time < a) b else 0)", "a"),
        ("update(x) <- x + b * (abs(time - a) < 3)", "a"),
        ("update(x) <- x + b * floor(time / a)", "a"),
        ("update(x) <- x + (if (time < a) b else a)", "a"),
        ("update(x) <- x + a + round(100 * a) * b", "a"),
        ("update(x) <- x + (if (x > a) b else 1)", "a"),
        ("update(x) <- x + a * (if (x > 0) b / x else 0)", ""),
        ("update(x) <- x + b * max(time - a, 0)", ""),
        ("update(x) <- x + Binomial(100, a * b / (1 + time))", ""),
        ("update(x) <- x + Normal(a, b)", ""),
        ("update(x) <- x + NegativeBinomial(size = b, mu = a)", ""),
        ("update(x) <- x + Gamma(shape = 1 / b, scale = a * b)", ""),
        ("update(x) <- x + b * cos(((time - a) %% 7) / 7)", ""),
        ("deriv(x) <- if (time < a) b else 0", ""),
    ],
)
def test_the_model_says_which_parameters_are_steps(lines, expected):
    head = "a <- parameter(); b <- parameter(); initial(x) <- 1; y <- data(); y ~ Poisson(x)\n"
    likelihood = growth(head + lines, deterministic=True)
    space = make_space(likelihood, prior="a ~ Beta(2, 2); b ~ Beta(2, 2)")
    assert "".join(np.array(space.labels)[stepped_cells(likelihood, space)]) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"prior": "u ~ Beta(2, 2); tc <- 20 * u; up ~ Normal(0, 1)"}, ["u"]),
        ({"prior": "u ~ Normal(0, 1); up <- round(u)", "fixed": {"tc": 3}}, ["u"]),
        ({"prior": "u ~ Normal(0, 1)", "transform": lambda p: {"tc": p["u"]}}, ["u"]),
        ({"prior": "up ~ Normal(0, 1)", "fixed": {"tc": 3}}, []),
    ],
)
def test_steps_are_followed_through_priors_and_transforms(options, expected):
    space = make_space(growth(), **options)
    assert list(np.array(space.labels)[stepped_cells(growth(), space)]) == expected


@pytest.mark.parametrize("bounds", [{"tc": (2, 28)}, {}])
@pytest.mark.parametrize("others", [{}, {"up": 0.4}])
def test_optimise_finds_a_change_point(bounds, others):
    start = {"tc": 7.5, **others}
    best = fit(growth(), method="optimise", start=start, bounds=bounds, n_starts=1)
    assert 13 < best.estimate["tc"] <= 14
    assert best.log_likelihood >= growth()({"tc": 13.5})
    assert not best.warnings


def test_auto_samples_a_change_point_without_gradients_and_says_why():
    found = fit(growth(), prior="tc ~ Uniform(2, 28)", n_chains=2)
    assert found.method == "metropolis" and "'tc'" in found.notes[0]
    assert_moments(found.posterior["tc"], 13.5, 12**-0.5)
    assert not found.warnings
