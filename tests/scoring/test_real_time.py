"""The renewal example and the influenza benchmark, on data that are simulated here."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import motes

ROOT = Path(__file__).parents[2]


def test_the_renewal_model_recovers_rt():
    example = runpy.run_path(str(ROOT / "examples" / "renewal.py"))
    model, inside, errors, spreads = motes.parse(example["MODEL"]), [], [], []
    for seed in range(1, 5):
        data, truth = example["simulate"](model, 50, seed)
        likelihood = motes.likelihood(model, data, t0=example["START"], n_particles=2000, seed=1)
        paths = likelihood.run(example["TRUTH"], n_trajectories=200).trajectories["Rt"]
        low, middle, high = paths.quantile([0.025, 0.5, 0.975], "trajectory").values
        inside.append((low <= truth.values) & (truth.values <= high))
        errors.append(middle - truth.values), spreads.append(truth.values - truth.values[0])
    assert np.mean(inside) > 0.85
    assert np.std(errors) < 0.6 * np.sqrt(np.mean(np.square(spreads)))


def test_the_latest_reports_are_scaled_by_how_each_location_was_revised():
    completed = runpy.run_path(str(ROOT / "benchmarks" / "flusight.py"))["completed"]
    weeks = pd.date_range("2031-01-04", periods=30, freq="7D")

    def version(n_weeks):
        table = pd.DataFrame({"01": 1000.0, "02": 1000.0, "04": np.nan}, index=weeks[:n_weeks])
        table.iloc[-1, 0] = 800
        return table

    whole = completed(version(30), [version(n) for n in range(5, 30)])
    assert whole.iloc[-1, :2].tolist() == pytest.approx([1000, 1000], rel=0.03)
    assert whole[:-1].equals(version(30)[:-1])
