"""Running events, and models that mix `deriv` with `update`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import motes
from support.models import path

DOSES = """
initial(drug) <- 0; deriv(drug) <- -decay * drug
at(times, drug) <- drug + dose
decay <- parameter(0.1); dose <- parameter(100); second <- parameter(12)
dim(times) <- 3; times[1] <- 24.5; times[2] <- second; times[3] <- 0
y <- data(); y ~ Normal(drug, 10)
"""
HARVEST = """
rate <- parameter(0.3); level <- parameter(100)
initial(stock) <- 50; deriv(stock) <- rate * stock; initial(taken) <- 0
when(stock >= level, stock) <- stock / 2
when(stock >= level, taken) <- taken + stock / 2
y <- data(); y ~ Normal(stock + taken, 10)
"""
DRIFTING = """
initial(S) <- 990; initial(I) <- 10; initial(beta) <- 0.4; initial(cases, zero_every = 1) <- 0
deriv(S) <- -beta * S * I / 1000; deriv(I) <- beta * S * I / 1000 - 0.2 * I
deriv(cases) <- beta * S * I / 1000
update(beta) <- beta * exp(Normal(0, sd * sqrt(dt))); sd <- parameter(0.1)
y <- data(); y ~ Poisson(cases)
"""


def dosed(times, second=12):
    since = np.subtract.outer(times, [0, second, 24.5])
    return (100 * np.exp(-0.1 * since) * (since >= 0)).sum(axis=1)


def test_a_report_at_the_time_of_a_jump_sees_it_once(backend):
    times = [0, 6, 12, 13, 30]
    assert_allclose(path(DOSES, times, backend)["drug"], dosed(times), rtol=1e-5)
    system = motes.system(motes.parse(DOSES), backend=backend)
    assert_allclose([system.record([t])["drug"].item() for t in times], dosed(times), rtol=1e-5)


def test_each_particle_may_have_its_own_times():
    seconds = np.linspace(1, 20, 9)
    pars = {"second": motes.PerParticle(seconds)}
    run = motes.simulate(motes.parse(DOSES), pars, [10, 30], n_particles=9)["drug"]
    assert_allclose(run, [dosed([10, 30], second) for second in seconds], rtol=1e-5)


@pytest.mark.parametrize(
    ("backend", "solver"), [("numpy", "auto"), ("numba", "auto"), ("c", "rodas")]
)
def test_lines_that_fire_together_see_the_state_before(backend, solver):
    run, times = path(HARVEST, [1, 3, 20], backend, solver=solver), np.array([1, 3, 20])
    harvests = np.floor(0.3 * times / np.log(2))
    assert_allclose(run["stock"], 50 * np.exp(0.3 * times) / 2**harvests, rtol=1e-5)
    assert_allclose(run["taken"], 50 * harvests, rtol=1e-9)


def test_each_cell_of_each_particle_fires_on_its_own():
    text = """
    rate <- parameter(); dim(x, n) <- 3
    initial(x[]) <- 0; deriv(x[]) <- rate * i; initial(n[]) <- 0
    when(x[i] >= 1, x[]) <- 0; when(x[i] >= 1, n[]) <- n[i] + 1
    """
    rates = np.linspace(0.11, 1.93, 7)
    run = motes.simulate(motes.parse(text), {"rate": motes.PerParticle(rates)}, [3], n_particles=7)
    assert_allclose((run["n"].values + run["x"].values)[:, 0], 3 * np.outer(rates, [1, 2, 3]))
    assert run["x"].max() < 1


@pytest.mark.parametrize(
    ("condition", "count"),
    [("sin(time) > 0.999", 319), ("time %% 7 < 0.5", 285), ("time > 900 && time < 900.5", 1)],
)
def test_a_brief_condition_is_not_stepped_over(condition, count):
    text = f"initial(x) <- 1; deriv(x) <- 0; initial(n) <- 0; when({condition}, n) <- n + 1"
    assert path(text, [2000], "c")["n"] == [count]


def test_a_ball_bounces_until_its_bounces_take_no_time():
    text = """
    initial(height) <- 1; initial(speed) <- 0; deriv(height) <- speed; deriv(speed) <- -2
    when(height <= 0, speed) <- -speed / 2
    """
    assert_allclose(path(text, [1.5, 2.25], "c")["height"], [1 / 4, 1 / 16], rtol=1e-9)
    with pytest.raises(motes.SimulationError, match="without end") as caught:
        path(text, [4], "c")
    assert caught.value.time == pytest.approx(3)


def test_in_discrete_time_events_follow_the_update_and_set_each_other_off(backend):
    text = """
    dim(x) <- 2; initial(x[]) <- i; update(x[]) <- x[i] + dt; initial(n) <- 0
    at(c(0, 1.5), x[]) <- 2 * x[i]
    when(x[2] > 10, x[2]) <- 0
    when(x[2] < 1, n) <- n + 1
    """
    run = path(text, [0, 1, 1.5, 3], backend, dt=0.5)
    assert_allclose(run["x"], [[2, 4], [3, 5], [7, 0], [8.5, 1.5]])
    assert_allclose(run["n"], [0, 0, 1, 1])


def test_a_time_between_steps_is_refused_unless_the_steps_are_fitted():
    text = "initial(x) <- 0; update(x) <- x + dt; at(1.25, x) <- 0"
    with pytest.raises(motes.SimulationError, match="between the steps at 1 and 2"):
        path(text, [3], "numpy")
    assert_allclose(path(text, [3], "numpy", fit_steps=True)["x"], [1.75])


def test_events_that_undo_each_other_are_an_error():
    text = "initial(x) <- 0; update(x) <- 1; when(x > 0, x) <- 0 - 1; when(x < 0, x) <- 1"
    with pytest.raises(motes.SimulationError, match="without end"):
        path(text, [3], "numpy")


STEPPED = HARVEST.replace("deriv(stock) <- rate", "update(stock) <- (1 + rate)")
STEPPED_DOSES = DOSES.replace("deriv(drug) <- -decay", "update(drug) <- (1 - decay)")


@pytest.mark.parametrize(
    ("text", "pars"),
    [
        (DOSES, {"decay": 0.1, "dose": 100, "second": 11.3}),
        (HARVEST, {"rate": 0.3, "level": 100}),
        (STEPPED, {"rate": 0.3}),
        (STEPPED_DOSES, {"decay": 0.1, "dose": 100}),
    ],
    ids=["at", "when", "discrete when", "discrete at"],
)
def test_the_gradient_through_events_matches_differences(text, pars):
    data = {"time": [5, 13], "y": [90, 150]}
    lik = motes.likelihood(motes.parse(text), data, rtol=1e-10, atol=1e-10, dt=0.5, backend="c")
    slopes = lik.gradient(pars, wrt=pars)
    for name, x in pars.items():
        above, below = (lik(pars | {name: x * (1 + step)}) for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((above - below) / (2e-5 * x), rel=1e-4)


def test_a_mixed_model_integrates_then_updates_then_jumps(backend):
    text = """
    initial(speed) <- 1; update(speed) <- 2 * speed; initial(seen) <- 0; update(seen) <- distance
    dim(knots, on) <- 2; knots[1] <- 0; knots[2] <- 2.75; on[1] <- 1
    initial(distance) <- 0; deriv(distance) <- speed * interpolate(knots, on, "constant")
    at(c(1.5, 2), speed) <- speed + 1
    """
    run = path(text, [1, 2, 4], backend)
    assert_allclose(run["speed"], [2, 7, 28])
    assert_allclose([run["distance"], run["seen"]], [[1, 3.5, 8.75]] * 2)


def test_a_drifting_rate_is_filtered_alike_in_one_call_and_step_by_step():
    data = {"time": range(1, 9), "y": [4, 5, 7, 6, 9, 13, 12, 17]}
    make = {"n_particles": 40, "dt": 0.5, "seed": 1}
    fused, plain = (
        motes.likelihood(motes.parse(DRIFTING), data, backend=b, **make) for b in ("c", "numpy")
    )
    assert fused({}) == pytest.approx(plain({}), rel=1e-9)


def test_the_past_of_a_delay_does_not_grow_with_the_run():
    model = motes.parse("""
        lag <- parameter(3); dim(x) <- 500; initial(x[]) <- 1
        deriv(x[]) <- sin(time) - 0.2 * delay(x[i], lag) - 5 * x[i]
    """)
    system, sizes = motes.system(model, solver="dopri"), []
    for end in (60, 600):
        system.run_to(end)
        sizes.append(system.get_state()["_history"].size)
    assert sizes[0] == sizes[1]
    gain = 1 / (5 + 1j + 0.2 * np.exp(-3j))
    assert_allclose(system.get_state()["x"], (gain * np.exp(600j)).imag, atol=1e-5)
    copy = motes.system(model, {"lag": 300}, solver="dopri")
    copy.set_state(system.get_state(), time=600)
    with pytest.raises(motes.SimulationError, match="further back"):
        copy.run_to(601)
