"""What any backend must do: give the NumPy backend's answers, and some that are known exactly."""

from __future__ import annotations

import math
import pickle
from typing import Any

import motes
from motes._plugins import choose_backend
from motes.testing._contract import hold, require, require_same
from motes.testing._systems import check_system

_DRAWS = """
size[] <- 10^(3 * i - 3)
initial(binomial[]) <- 0
update(binomial[]) <- Binomial(size[i], 0.3)
initial(poisson[]) <- 0
update(poisson[]) <- Poisson(size[i])
dim(size, binomial, poisson) <- 4
initial(uniform) <- Uniform(0, 1)
update(uniform) <- if (uniform > 0.5) Uniform(0, 1) else uniform + 0.25
initial(normal) <- 0
update(normal) <- Normal(normal, 1)
initial(waiting) <- 0
update(waiting) <- Gamma(shape = 0.5 + time, rate = 2)
initial(marked) <- 0
update(marked) <- Hypergeometric(70, 30, 20)
"""
_EPIDEMIC = """
beta <- parameter(0.6)
initial(S[]) <- 200 * i
initial(I[]) <- 5
initial(cases, zero_every = 1) <- 0
contact[, ] <- I[j] / (1 + abs(i - j))
infected[] <- Binomial(S[i], 1 - exp(-beta * sum(contact[i, ]) / 400 * dt))
update(S[]) <- S[i] - infected[i]
update(I[]) <- I[i] + infected[i] - Binomial(I[i], 0.2 * dt)
update(cases) <- cases + sum(infected)
dim(S, I, infected) <- 2
dim(contact) <- c(2, 2)
seen <- data()
seen ~ Poisson(cases + 0.1)
"""
_CASES = {"time": [1, 2, 3, 5], "seen": [9, math.nan, 17, 40]}
_DELAY = """
initial(x) <- 1
deriv(x) <- -x
initial(y) <- 0
past <- delay(x, 1)
deriv(y) <- past
"""
_FAILING = "initial(x) <- 2\nupdate(x) <- x - 1\ninitial(y) <- 0\nupdate(y) <- Poisson(x)"
_ROUNDING = 1e-10


def check_backend(name: str) -> None:
    """Test a backend: its draws, threads, filter, solver, gradients, errors and systems.

    Args:
        name: The name of an installed or registered backend.

    Raises:
        AssertionError: With each promise of the contract that the backend broke.

    Example:
        >>> import motes.testing
        >>> motes.testing.check_backend("numpy")
    """
    choose_backend(name)
    promises = [
        _a_seed_gives_the_reference_draws,
        _threads_do_not_change_a_bit,
        _its_filter_matches_the_reference,
        _it_solves_a_delay_equation,
        _its_gradient_matches_a_difference,
        _an_invalid_draw_is_named_with_its_line_and_time,
        _its_systems_keep_their_contract,
        _it_shows_its_code,
    ]
    hold(f"The backend '{name}'", name, promises)


def _simulated(text: str, backend: str, **options: Any) -> Any:
    run: dict[str, Any] = {"n_particles": 67, "dt": 0.5, "seed": 1, "backend": backend, **options}
    return motes.simulate(motes.parse(text), {}, [0, 1, 4], **run)


def _likelihood(backend: str, **options: Any) -> motes.Likelihood:
    model = motes.parse(_EPIDEMIC)
    return motes.likelihood(model, _CASES, dt=0.5, seed=1, backend=backend, **options)


def _a_seed_gives_the_reference_draws(backend: str) -> None:
    for text in (_DRAWS, _EPIDEMIC):
        require_same(_simulated(text, backend), _simulated(text, "numpy"), _ROUNDING)


def _threads_do_not_change_a_bit(backend: str) -> None:
    require_same(*(_simulated(_DRAWS, backend, n_threads=count) for count in (3, 1)))


def _its_filter_matches_the_reference(backend: str) -> None:
    for below in (1.0, 0.5):
        ours, reference = (
            _likelihood(name, n_particles=67, resample_below=below) for name in (backend, "numpy")
        )
        runs = pickle.loads(pickle.dumps(ours)).run({}), reference.run({})
        got, want = ({"terms": run.terms, "ess": run.ess} for run in runs)
        require_same(got, want, _ROUNDING)


def _it_solves_a_delay_equation(backend: str) -> None:
    result = motes.simulate(motes.parse(_DELAY), {}, [3], backend=backend)
    got = {name: result[name].item() for name in "xy"}
    require_same(got, {"x": math.exp(-3), "y": 2 - math.exp(-2)}, 1e-4)


def _its_gradient_matches_a_difference(backend: str) -> None:
    likelihood = _likelihood(backend, deterministic=True)
    slope = (likelihood({"beta": 0.5 + 1e-6}) - likelihood({"beta": 0.5 - 1e-6})) / 2e-6
    require_same(likelihood.gradient({"beta": 0.5}, wrt=["beta"]), {"beta": slope}, 1e-6)


def _an_invalid_draw_is_named_with_its_line_and_time(backend: str) -> None:
    try:
        _simulated(_FAILING, backend)
    except motes.SimulationError as fault:
        place = fault.line, fault.time, fault.particle
        require(place == (4, 1.5, 0), f"the line, time and particle were {place}, not (4, 1.5, 0)")
    else:
        raise AssertionError("Poisson(-1) raised no SimulationError")


def _its_systems_keep_their_contract(backend: str) -> None:
    check_system(
        motes.parse(_EPIDEMIC),
        {"beta": 0.6},
        times=(2, 4),
        observation={"seen": 12},
        change={"beta": 1.2},
        dt=0.5,
        backend=backend,
    )


def _it_shows_its_code(backend: str) -> None:
    code = motes.parse(_FAILING).code(backend, dt=0.5)
    require(isinstance(code, str) and code.strip(), f"`source` gave {code!r:.100}")
