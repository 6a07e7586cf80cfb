"""Measure the figures of docs/performance.md for flows, on one thread of the C backend.

The things compared run in turns, and each ratio is the median over those turns.
"""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from speed import HERE, Timer, in_turns, show, timed

import motes

SIR = """
N <- parameter(1000); beta <- parameter(0.3); gamma <- parameter(0.1); omega <- parameter(0.02)
initial(S) <- N - 20; initial(I) <- 20; initial(R) <- 0; initial(cases) <- 0
"""
SIR_FLOWS = """
flow(S, I, count = cases) <- beta * I / N
flow(I, R) <- gamma
flow(R, S) <- omega
"""
SIR_STEPS = """
infections <- Binomial(S, 1 - exp(-beta * I / N * dt))
recoveries <- Binomial(I, 1 - exp(-gamma * dt))
wanings <- Binomial(R, 1 - exp(-omega * dt))
update(S) <- S - infections + wanings; update(I) <- I + infections - recoveries
update(R) <- R + recoveries - wanings; update(cases) <- cases + infections
"""
SIR_ODE = """
infections <- beta * I / N * S
deriv(S) <- omega * R - infections; deriv(I) <- infections - gamma * I
deriv(R) <- gamma * I - omega * R; deriv(cases) <- infections
"""

AGES = """
n <- parameter(16); beta <- parameter(0.3); gamma <- parameter(0.1); mu <- parameter(0.01)
dim(S, I, R, force) <- n; dim(m, contacts) <- c(n, n)
initial(S[]) <- 5000; initial(I[]) <- 10; initial(R[]) <- 0; initial(cases) <- 0
m[, ] <- exp(-abs(i - j)) / 10000
contacts[, ] <- m[i, j] * I[j]
force[] <- beta * sum(contacts[i, ])
"""
AGES_FLOWS = """
flow(S[], I[], count = cases) <- force[i]
flow(I[], R[]) <- gamma
flow(I[], NULL) <- mu
"""
AGES_STEPS = """
dim(infections) <- n; dim(exits) <- c(n, 2)
infections[] <- Binomial(S[i], 1 - exp(-force[i] * dt))
exits[, ] <- EulerMultinomial(I[i], c(gamma, mu))
update(S[]) <- S[i] - infections[i]; update(I[]) <- I[i] + infections[i] - sum(exits[i, ])
update(R[]) <- R[i] + exits[i, 1]; update(cases) <- cases + sum(infections)
"""
AGES_ODE = """
dim(infections) <- n
infections[] <- force[i] * S[i]
deriv(S[]) <- -infections[i]; deriv(I[]) <- infections[i] - (gamma + mu) * I[i]
deriv(R[]) <- gamma * I[i]; deriv(cases) <- sum(infections)
"""

CHAIN = """
n <- parameter(); dim(S, I) <- n
initial(S[]) <- 60; initial(I[]) <- 40; initial(events) <- 0
flow(S[], I[], count = events) <- 0.3 * I[i] / (S[i] + I[i])
flow(I[], S[], count = events) <- 0.2
flow(I[1:(n - 1)], I[i + 1], count = events) <- 0.01
flow(I[2:n], I[i - 1], count = events) <- 0.01
"""

RUN: dict[str, Any] = {"backend": "c", "n_threads": 1, "seed": 1}


def running(text: str, pars: dict[str, Any], end: float, n: int, **options: Any) -> Timer:
    system = motes.system(motes.parse(text), pars, n_particles=n, **RUN, **options)

    def run() -> None:
        system.reset()
        system.run_to(end)

    return timed(run)


def each_event(text: str, pars: dict[str, Any], end: float, n: int) -> Timer:
    """Seconds for each event, in a model that counts them all in `events`."""
    options = {"dynamics": "gillespie", "n_particles": n, "variables": "events"}
    n_events = float(
        np.sum(motes.simulate(motes.parse(text), pars, [end], **RUN, **options).events)
    )
    seconds = running(text, pars, end, n, dynamics="gillespie")
    return lambda: seconds() / n_events


def plain_c(folder: Path, n: int, end: float) -> Timer:
    program, compiler = folder / "gillespie", os.environ.get("CC", "cc")
    source = HERE / "gillespie.c"
    subprocess.run([compiler, "-O3", "-march=native", source, "-o", program, "-lm"], check=True)

    def seconds() -> float:
        arguments = map(str, (n, end, 1000, 0.3, 0.1, 0.02))
        n_events, taken = subprocess.check_output([program, *arguments]).split()
        return float(taken) / int(n_events)

    return seconds


def main() -> None:
    for name, head, flows, twin, n, options in (
        ("SIR, binomial", SIR, SIR_FLOWS, SIR_STEPS, 2048, {"dt": 0.25}),
        ("16 ages, binomial", AGES, AGES_FLOWS, AGES_STEPS, 128, {"dt": 0.25}),
        ("SIR, ODE", SIR, SIR_FLOWS, SIR_ODE, 8192, {}),
        ("16 ages, ODE", AGES, AGES_FLOWS, AGES_ODE, 512, {}),
    ):
        dynamics = "binomial" if options else "ode"
        made = running(head + flows, {}, 100, n, dynamics=dynamics, **options)
        ratio = in_turns(made, running(head + twin, {}, 100, n, **options), 51)
        show(f"{name}: time as flows, over its twin's", f"{ratio:.2f}", "at most 1.1")

    counted = SIR_FLOWS.replace(", count = cases", "").replace(") <-", ", count = events) <-")
    counted = SIR.replace("cases", "events") + counted
    with tempfile.TemporaryDirectory() as folder:
        plain = plain_c(Path(folder), 2048, 100)
        ratio = in_turns(plain, each_event(counted, {}, 100, 2048))
        show("Gillespie: events a second, over plain C's", f"{ratio:.2f}", "at least 1; aim 3")
        ratio = in_turns(plain, each_event(counted, {}, 100_000, 1))
        show("The same with one particle", f"{ratio:.2f}")

    small, large = (each_event(CHAIN, {"n": n}, 4000 / n, 32) for n in (20, 2000))
    show("An event among 2,000 patches, over one among 20", f"{in_turns(large, small):.2f}")


if __name__ == "__main__":
    main()
