"""Whole models on the C backend, against the NumPy reference."""

from pathlib import Path

import numpy as np
import pytest

import motes
from motes_c import _source

MODELS = Path(__file__).parents[2] / "benchmarks" / "models"
AGE = np.arange(9)
MIXING = 0.02 + 0.3 * np.exp(-np.abs(AGE[:, None] - AGE) / 2)
CASES = {"time": np.arange(1, 31), "cases": np.arange(1, 31) // 3}


def on_both(run):
    return run(backend="c", seed=3), run(backend="numpy", seed=3)


@pytest.mark.parametrize("n_particles", [1, 70])
@pytest.mark.parametrize(
    ("name", "pars"),
    [
        ("sir", {}),
        ("sir", {"N": 1e9, "I0": 1e4, "beta": 9, "gamma": 4}),
        ("age_seirs", {"n_age": 9, "population": 1e3 * 3.0**AGE, "contacts": MIXING}),
    ],
)
def test_numpy_and_c_give_the_same_counts(name, pars, n_particles):
    model = motes.load(MODELS / f"{name}.odin")
    ours, reference = on_both(
        lambda **run: motes.simulate(
            model, pars, [1, 5, 12], n_particles=n_particles, dt=0.25, **run
        )
    )
    assert ours["R"].values[:, -1].any()
    for state in model.states:
        np.testing.assert_array_equal(ours[state], reference[state])


@pytest.mark.parametrize("resample_below", [1, 0.5])
def test_numpy_and_c_filter_alike(resample_below):
    model = motes.load(MODELS / "sir.odin")
    options = {"n_particles": 300, "dt": 0.25, "resample_below": resample_below}
    ours, reference = on_both(
        lambda **run: motes.likelihood(model, CASES, **options, **run).run({}, states=False)
    )
    np.testing.assert_allclose(ours.terms, reference.terms, rtol=1e-11)
    np.testing.assert_allclose(ours.ess, reference.ess, rtol=1e-11)
    np.testing.assert_array_equal(ours.final.state["S"], reference.final.state["S"])


@pytest.mark.parametrize(
    ("n_cells", "step", "width"),
    [
        (20_000, "x[i] + 1", 32),
        (60_000, "x[i] + 1", 16),
        (60_000, "Poisson(x[i])", 32),
        (2_000_000, "Poisson(x[i])", 16),
    ],
)
def test_tiles_narrow_only_for_a_large_state_with_little_work_or_a_vast_one(n_cells, step, width):
    model = motes.parse(f"dim(x) <- {n_cells}; initial(x[]) <- 1; update(x[]) <- {step}")
    assert f"#define WIDTH {width}\n" in model.code("c")


def test_a_model_that_is_compiled_in_pieces_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(_source, "_LARGE", 20_000)
    lines = ["cases <- data()", "cases ~ Poisson(x39 + 1)", "dim(w) <- 100", "w[] <- x0 / i"]
    for k in range(40):
        lines.append(f"initial(x{k}) <- {k}")
        lines.append(f"update(x{k}) <- Binomial(x{k}, 0.5) + Poisson(1 + sum(w) / {k + 20})")
    model = motes.parse("\n".join(lines))
    assert model.code("c").count("APART") > 1
    ours, reference = on_both(lambda **run: motes.simulate(model, {}, [9], n_particles=20, **run))
    np.testing.assert_array_equal(ours.to_dataarray(), reference.to_dataarray())
    few = {name: values[:8] for name, values in CASES.items()}
    ours, reference = on_both(lambda **run: motes.likelihood(model, few, n_particles=20, **run)({}))
    assert ours == pytest.approx(reference, rel=1e-12)


def test_a_solution_that_takes_very_many_steps_is_still_found():
    model = motes.parse(
        "initial(x) <- 1\ninitial(y) <- 0\nderiv(x) <- 300 * y\nderiv(y) <- -300 * x"
    )
    times = np.concatenate([np.linspace(0.001, 1, 2000), [100]])
    found = motes.simulate(model, {}, times, backend="c", rtol=1e-10, atol=1e-10, max_steps=10**7)
    np.testing.assert_allclose(found["x"][0], np.cos(300 * times), atol=1e-5)
