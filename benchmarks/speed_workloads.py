"""The runs that speed.py times. They read their data from the working folder.

As a script, it does one job in a fresh process and prints the result as JSON.
"""

from __future__ import annotations

import hashlib
import json
import math
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import motes

MODELS = Path(__file__).absolute().parent / "models"
Run = Callable[[], float]
WEEKS = 7.0 * np.arange(1, 1044)


def load(name: str) -> motes.Model:
    return motes.load(MODELS / f"{name}.odin")


def simulate_data() -> None:
    """A hundred days of an outbreak that took off, and a thousand returns."""
    options: dict[str, Any] = {"observe": True, "seed": 1}
    runs = motes.simulate(load("sir"), {}, np.arange(1, 101), n_particles=21, dt=0.25, **options)
    cases = sorted(runs["cases"].values, key=sum)[10]
    returns = motes.simulate(load("volatility"), {}, np.arange(1, 1001), dt=1, **options)["returns"]
    for file, name, values in (("incidence", "cases", cases), ("returns", "returns", returns[0])):
        rows = [f"{day},{float(value):.6g}" for day, value in enumerate(values, 1)]
        Path(f"{file}.csv").write_text("\n".join([f"time,{name}", *rows, ""]))


def sir_likelihood(n_particles: int, **options: Any) -> motes.Likelihood:
    options = {"n_particles": n_particles, "dt": 0.25, "seed": 1, **options}
    return motes.likelihood(load("sir"), "incidence.csv", **options)


def sir_filter(n_particles: int = 1024, **options: Any) -> Run:
    likelihood = sir_likelihood(n_particles, **options)
    return lambda: likelihood({})


def volatility_filter(**options: Any) -> Run:
    model = load("volatility")
    likelihood = motes.likelihood(model, "returns.csv", n_particles=4096, dt=1, seed=1, **options)
    return lambda: likelihood({})


def mean_total(name: str, variable: str, pars: dict[str, Any], times: Any, **options: Any) -> Run:
    model = load(name)

    def run() -> float:
        last = motes.simulate(model, pars, times, seed=1, **options)[variable].values[:, -1]
        return float(last.sum() / len(last))

    return run


def long_run(**options: Any) -> Run:
    pars = {"N": 1_000_010, "I0": 10}
    return mean_total("sir", "I", pars, [100], n_particles=10, dt=1e-4, **options)


def age_seirs(**options: Any) -> Run:
    age = np.arange(16)
    contacts = 0.02 + 0.3 * np.exp(-np.abs(age[:, None] - age) / 2)
    pars = {"n_age": 16, "population": 4e5 - 2e4 * age, "contacts": contacts}
    return mean_total("age_seirs", "I", pars, [365], n_particles=256, dt=0.25, **options)


def age_ode(n_sets: int) -> Run:
    age = np.arange(17)
    pars = {
        "n_age": 17,
        "n_vax": 5,
        "population": 4e5 - 2e4 * age,
        "contacts": 0.02 + 0.3 * np.exp(-np.abs(age[:, None] - age) / 2) * (1 + age / 32),
        "susceptibility": np.array([1, 0.6, 0.2, 0.4, 0.7]),
        "vax_rate": np.outer(0.5 + age / 16, [0.003, 0.03, 0.01, 0.01, 0.005]),
        "beta": motes.PerParticle(np.linspace(0.2, 0.5, n_sets)) if n_sets > 1 else 0.35,
    }
    options = {"n_particles": n_sets, "variables": ["I"], "backend": "c", "n_threads": 1}
    return mean_total("age_ode", "I", pars, WEEKS[:52], **options)


def fast_seir(sigma: float) -> Run:
    return mean_total("fast_seir", "S", {"sigma": sigma}, WEEKS, backend="c", n_threads=1)


def fast_seir_by_lsoda(sigma: float) -> Run:
    """SciPy's solver, on the same equations as Python."""
    from scipy.integrate import odeint

    def rates(y: Any, time: float) -> list[float]:
        s, e, i, r = y
        infection = 0.3 * (1 + 0.05 * math.cos(2 * math.pi * time / 365)) * s * (i + 1) / 1e6
        return [
            40 - infection - 4e-5 * s + 0.003 * r,
            infection - (sigma + 4e-5) * e,
            sigma * e - (0.1 + 4e-5) * i,
            0.1 * i - (0.003 + 4e-5) * r,
        ]

    start, times = [1e6 - 100, 0, 100, 0], [0, *WEEKS]
    return lambda: float(odeint(rates, start, times, rtol=1e-6, atol=1e-8)[-1, 0])


# Each workload, and how far Monte Carlo error may carry its result from the baseline's.
WORKLOADS: dict[str, tuple[Callable[..., Run], float]] = {
    "sir_filter": (sir_filter, 4),
    "volatility_filter": (volatility_filter, 3),
    "long_run": (long_run, 60_000),
    "age_seirs": (age_seirs, 600),
}


def grown(what: str, size: int) -> Run:
    """A run with `size` particles, times or array cells."""
    options: dict[str, Any] = {"backend": "c", "n_threads": 1}
    if what == "particles":
        return sir_filter(size, **options)
    if what == "times":
        return mean_total(
            "volatility", "x", {}, np.arange(1, size + 1), n_particles=1000, **options
        )
    return mean_total("patches", "size", {"n_patches": size}, [20], n_particles=512, **options)


def peak_memory(what: str, size: str) -> int:
    """In bytes, for the whole process."""
    grown(what, int(size))()
    status = Path("/proc/self/status")
    if status.exists():  # on Linux the other count starts from the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def first_result() -> float:
    return sir_filter(backend="c")()


def fingerprint() -> str:
    results = [build(backend="c", n_threads=1)() for build, _ in WORKLOADS.values()]
    return hashlib.sha256(np.array(results).tobytes()).hexdigest()


def compile_time(path: str, inputs: str) -> float:
    """From the text of a model to its first step, on the C backend."""
    with np.load(inputs) as arrays:
        pars = dict(arrays)
    start = time.perf_counter()
    motes.system(motes.load(path), pars, n_particles=64, backend="c", seed=1)
    return time.perf_counter() - start


if __name__ == "__main__":
    jobs: list[Callable[..., Any]] = [peak_memory, first_result, fingerprint, compile_time]
    print(json.dumps({job.__name__: job for job in jobs}[sys.argv[1]](*sys.argv[2:])))
