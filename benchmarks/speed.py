"""Measure the figures of docs/performance.md, on simulated data and in an empty cache.

The things compared run in turns, and each ratio is the median over those turns.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import speed_workloads as workloads
from speed_workloads import WORKLOADS, Run

import motes

HERE = Path(__file__).absolute().parent
Timer = Callable[[], float]


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:<58}{figure:>12}   {target}".rstrip(), flush=True)


def timed(run: Callable[[], Any], repeats: int = 1) -> Timer:
    def seconds() -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            run()
        return (time.perf_counter() - start) / repeats

    return seconds


def in_turns(first: Timer, second: Timer, turns: int = 5) -> float:
    """The time of the first over that of the second, after a turn to warm up."""
    return statistics.median([first() / second() for _ in range(turns + 1)][1:])


def baseline(name: str) -> tuple[float, float]:
    """Its seconds, and its result."""
    seconds, result = subprocess.check_output(["./baseline", name], text=True).split()
    return float(seconds), float(result)


def in_new_process(*arguments: object) -> Any:
    command = [sys.executable, workloads.__file__, *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


def speed_ratio(name: str, backend: str) -> float:
    build, tolerance = WORKLOADS[name]
    run = build(backend=backend, n_threads=1)
    found, expected = run(), baseline(name)[1]
    if not abs(found - expected) <= tolerance:
        sys.exit(f"{name} gives {found:.2f} on {backend}, and {expected:.2f} on the baseline.")
    return in_turns(lambda: baseline(name)[0], timed(run))


def against_baseline(backend: str, label: str, target: str) -> None:
    ratios = {name: speed_ratio(name, backend) for name in WORKLOADS}
    mean = statistics.geometric_mean(ratios.values())
    show(f"{label}, speed over the baseline's: geometric mean", f"{mean:.1f}", target)
    for name, ratio in ratios.items():
        show(f"  {name}", f"{ratio:.1f}")


def one_core() -> None:
    against_baseline("c", "C", "must 4 (each 2.5), aim 8.5")
    cpu = Path("/proc/cpuinfo")
    if cpu.exists() and "avx512dq" in cpu.read_text():
        widest = in_new_process("fingerprint")
        with mock.patch.dict(os.environ, CC=f"{os.environ.get('CC', 'cc')} -march=haswell"):
            same = in_new_process("fingerprint") == widest
            subprocess.run([sys.executable, HERE / "speed.py", "--narrow"], check=True)
        show("  the same bits as with AVX-512", "yes" if same else "NO")


def numba() -> None:
    against_baseline("numba", "Numba", "must 1, aim 3")


def two_thread_gain(build: Callable[..., Run], repeats: int) -> tuple[float, float]:
    """The gain, and the most that this machine allows: that of two separate runs at once.

    A shared core's speed can halve within a second, so both come from the same short turns.
    """
    one, other, both = (timed(build(backend="c", n_threads=n), repeats) for n in (1, 1, 2))
    gains, limits = [], []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(42):
            together, alone = both(), one()
            gains.append(alone / together)
            limits.append(sum(pool.map(lambda timer: 1 / timer(), (one, other))) * alone)
    return statistics.median(gains[1:]), statistics.median(limits[1:])


def threads() -> None:
    for name, repeats in (("age_seirs", 1), ("sir_filter", 10), ("volatility_filter", 1)):
        gain, limit = two_thread_gain(WORKLOADS[name][0], repeats)
        target = f"must 1.7, aim 1.9 (two separate runs gain {limit:.2f})"
        show(f"Two threads over one: {name}", f"{gain:.2f}", target)
    one, default = (workloads.sir_filter(64, backend="c", n_threads=n) for n in (1, None))
    ratio = in_turns(timed(one, 50), timed(default, 50), 21)
    show("Default threads over one: 64 particles", f"{ratio:.2f}", "must 1")


def odes() -> None:
    alone, batch = timed(workloads.age_ode(1), 20), timed(workloads.age_ode(256))
    show("340 ODEs for a year, in a batch: each parameter set", _milliseconds(batch, 256))
    show("  speed over one set at a time", f"{256 * in_turns(alone, batch):.1f}")
    small = motes.likelihood(workloads.load("sir_ode"), "incidence.csv", backend="c", n_threads=1)
    sets = [{"beta": 0.15 + k / 1000} for k in range(256)]
    batch, alone = timed(lambda: small(sets)), timed(lambda: [small(pars) for pars in sets])
    show("An SIR ODE's likelihood, in a batch: each parameter set", _milliseconds(batch, 256))
    show("  speed over one set at a time", f"{in_turns(alone, batch):.1f}")
    for rate in (24, 1000):
        ours, theirs = workloads.fast_seir(rate), workloads.fast_seir_by_lsoda(rate)
        if not abs(ours() / theirs() - 1) < 1e-3:
            sys.exit(f"The stiff model gives {ours():.1f}, and {theirs():.1f} by LSODA.")
        show(f"Twenty years of an SEIR with a rate of {rate} a day", _milliseconds(timed(ours, 10)))
        show("  speed over SciPy's LSODA", f"{in_turns(timed(theirs), timed(ours, 10)):.0f}")


def _milliseconds(timer: Timer, count: int = 1) -> str:
    return f"{statistics.median(timer() for _ in range(7)) / count * 1e3:.2g} ms"


def waiting() -> None:
    factors = itertools.count(1)

    def edit(name: str, **options: Any) -> None:
        text = (workloads.MODELS / f"{name}.odin").read_text()
        model = motes.parse(text.replace("gamma * ", f"1.0{next(factors)} * gamma * "))
        motes.likelihood(model, "incidence.csv", backend="c", **options)({})

    for what, run, target in (
        ("From an edit to its result", lambda: edit("sir", dt=0.25), "must 1 s, aim 0.3 s"),
        ("  for an ODE", lambda: edit("sir_ode"), "must be within twice that"),
        ("A new process, to its first result", _first_result, "must 1.5 s, aim 0.7 s"),
    ):
        seconds = [timed(run)() for _ in range(6)][1:]
        show(what, f"{statistics.median(seconds):.2f} s", target)


def _first_result() -> None:
    in_new_process("first_result")


def overheads() -> None:
    exact = motes.likelihood(workloads.load("sir_ode"), "incidence.csv", backend="c")
    ratio = in_turns(lambda: baseline("sir_filter")[0], timed(lambda: exact({"beta": 0.2}), 500))
    show(
        "An ODE likelihood, as a share of the baseline's sir_filter",
        f"1/{ratio:.0f}",
        "must 1/250, aim 1/1000",
    )

    likelihood = workloads.sir_likelihood(200, backend="c", n_threads=1)
    prior = "beta ~ Uniform(0, 1)\ngamma ~ Uniform(0, 1)"
    options: dict[str, Any] = {"n_chains": 1, "n_workers": 1, "progress": False, "seed": 1}
    fit = functools.partial(motes.fit, likelihood, prior=prior, method="pmcmc", **options)
    fit(n_draws=100, n_warmup=100)  # for the imports
    with _filter_clock() as inside:
        total = timed(lambda: fit(n_draws=4000))()
    share = f"{1 - sum(inside) / total:.0%}"
    show("Share of a 200-particle pMCMC run outside the filter", share, "must 25%, aim 10%")


@contextlib.contextmanager
def _filter_clock() -> Iterator[list[float]]:
    """Collects the seconds of each native call."""
    from motes_c._engine import CEngine

    seconds: list[float] = []
    bind = CEngine.bind

    def clocked(engine: CEngine, job: Any) -> Any:
        run = bind(engine, job)

        def clocked_run() -> Any:
            start = time.perf_counter()
            failure = run()
            seconds.append(time.perf_counter() - start)
            return failure

        return clocked_run

    with mock.patch.object(CEngine, "bind", clocked):
        yield seconds


def growth() -> None:
    for what, size in (("particles", 100_000), ("times", 2000), ("array cells", 2000)):
        small, large = (timed(workloads.grown(what, n)) for n in (size, 10 * size))
        slower = in_turns(large, small, 3)
        in_new_process("peak_memory", what, 2)  # compiling would raise the zero point
        least, some, most = (in_new_process("peak_memory", what, n) for n in (2, size, 10 * size))
        figure = f"{slower:.1f}, {(most - least) / (some - least):.1f}"
        show(f"Time and memory at ten times the {what}", figure, "must 12, aim 10")
        if what == "particles":
            each = f"{(most - least) / (10 * size):.0f} bytes"
            show("Memory for each of a million particles", each, "must 200, aim 128")


SECTIONS = {f.__name__: f for f in (one_core, numba, threads, odes, waiting, overheads, growth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=SECTIONS, default=SECTIONS)
    parser.add_argument(
        "--large",
        nargs=2,
        type=os.path.abspath,
        metavar=("MODEL", "PARS.npz"),
        help="also time the compiling of a large model, such as sircovid's lancelot.R",
    )
    parser.add_argument("--narrow", action="store_true", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.narrow:
        against_baseline("c", "C with AVX2", "")
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # New processes start from bytecode, as they do once a package is installed.
        os.environ.update(
            MOTES_CACHE_DIR=folder, PYTHONPYCACHEPREFIX=folder, PYTHONDONTWRITEBYTECODE=""
        )
        warnings.simplefilter("ignore", motes.MotesWarning)
        subprocess.run(["cc", "-O2", HERE / "baseline.c", "-o", "baseline", "-lm"], check=True)
        workloads.simulate_data()
        for section in asked.only:
            SECTIONS[section]()
        if asked.large:
            seconds = in_new_process("compile_time", *asked.large)
            show(
                f"Compiling {Path(asked.large[0]).name}", f"{seconds:.1f} s", "must 60 s, aim 15 s"
            )


if __name__ == "__main__":
    main()
