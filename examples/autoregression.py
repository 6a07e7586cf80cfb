"""A two-dimensional autoregression, written by hand and checked against the Kalman filter."""

import sys
from typing import ClassVar

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import motes


class Autoregression(motes.NumpyModel):
    states = ("x",)
    streams = ("y",)
    defaults: ClassVar = {"A": [[0.8, -0.5], [0.3, 0.9]], "noise": 1.0, "error": 1.5}

    def initial(self, time, pars, rng, n):
        return {"x": rng.normal(size=(n, 2))}

    def update(self, time, dt, state, pars, rng):
        return {"x": rng.normal(state["x"] @ pars["A"].T, pars["noise"])}

    def log_density(self, time, state, observation, pars):
        return stats.norm.logpdf(observation["y"], state["x"], pars["error"]).sum(axis=1)

    def observe(self, time, state, pars, rng):
        return {"y": rng.normal(state["x"], pars["error"])}


def kalman(y, A, noise, error):
    """The exact log-likelihood, and the filtered means."""
    A, eye = np.array(A), np.eye(2)
    mean, covariance, total, means = np.zeros(2), eye, 0.0, []
    for row in y:
        mean, covariance = A @ mean, A @ covariance @ A.T + noise**2 * eye
        spread = covariance + error**2 * eye
        total += stats.multivariate_normal.logpdf(row, mean, spread)
        gain = covariance @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (row - mean), (eye - gain) @ covariance
        means.append(mean)
    return total, np.array(means)


def main(quick):
    model, times = Autoregression(), np.arange(1, 21 if quick else 61)
    y = motes.simulate(model, {}, times, observe=True, seed=1)["y"].values[0]
    likelihood = motes.likelihood(model, {"time": times, "y": y}, n_particles=5000, seed=1)

    exact, means = kalman(y, **model.defaults)
    estimate, filtered = likelihood.replicate({}, 10), likelihood.run({}).filtered["x"].values
    print(f"Kalman filter    {exact:.2f}")
    print(f"Particle filter  {estimate.log_likelihood:.2f} ± {estimate.standard_error:.2f}")
    assert abs(estimate.log_likelihood - exact) < 4 * estimate.standard_error

    figure = Figure(figsize=(8, 5), layout="constrained")
    for cell, axes in enumerate(figure.subplots(2, sharex=True)):
        axes.plot(times, y[:, cell], "k.", label="data")
        axes.plot(times, means[:, cell], linewidth=4, alpha=0.4, label="Kalman filter")
        axes.plot(times, filtered[:, cell], linewidth=1, label="particle filter")
        axes.set_ylabel(f"x[{cell + 1}]")
    axes.set_xlabel("time")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig("autoregression.png", dpi=110)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
