"""The cost of a gradient by every parameter, as a multiple of one deterministic likelihood.

python benchmarks/gradient_cost.py [--backend c]
"""

import argparse
import statistics
import time
import timeit
from pathlib import Path

import numpy as np

import motes

MODELS = Path(__file__).parent / "models"
OBSERVED = "\ndim(ill) <- n_age\nill <- data()\nill[] ~ Poisson(I[i] + 1)"


def ages(n):
    age = np.arange(n)
    contacts = 0.3 / n + 0.3 * np.exp(-np.abs(age[:, None] - age) / 2)
    pars = {"n_age": n, "population": np.full(n, 3e5), "contacts": contacts}
    return (MODELS / "age_seirs.odin").read_text() + OBSERVED, pars


def measure(text, pars, backend):
    model, times = motes.parse(text), np.arange(1, 101)
    run = {"dt": 0.25, "seed": 1, "backend": backend}
    drawn = motes.simulate(model, pars, times, observe=True, **run)
    data = {"time": times} | {name: drawn[name].values[0] for name in model.streams}
    likelihood = motes.likelihood(model, data, deterministic=True, **run)
    n_parameters = sum(map(np.size, likelihood.gradient(pars).values()))

    def seconds(call):
        return timeit.timeit(lambda: call(pars), timer=time.process_time, number=20)

    ratios = [seconds(likelihood.gradient) / seconds(likelihood) for _ in range(15)]
    return n_parameters, statistics.median(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="auto")
    backend = parser.parse_args().backend
    cases = {"SIR": ((MODELS / "sir.odin").read_text(), {})}
    cases |= {f"SEIRS, {n} ages": ages(n) for n in (16, 64)}
    for name, (text, pars) in cases.items():
        n_parameters, ratio = measure(text, pars, backend)
        print(f"{name:16}{n_parameters:6} parameters {ratio:5.1f}")


if __name__ == "__main__":
    main()
