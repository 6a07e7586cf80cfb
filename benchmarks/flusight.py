"""Replay a season of the CDC's FluSight challenge, and write a hub file for each week.

    python benchmarks/flusight.py FOLDER OUT --first 2024-11-30 --last 2025-05-24

FOLDER holds admissions.csv (as_of, date, location, value) and locations.csv (location, population).
Each forecast uses the admissions as they stood on its as_of date. It averages the quantiles of two
fits of models/flusight.odin: one that knows the time of year, and one that does not, which guards
against a season that comes at an unusual time. Score the files with `motes score OUT final.csv`.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import pandas as pd

import motes

MODEL = Path(__file__).parent / "models" / "flusight.odin"
WEEK = pd.Timedelta(days=7)
HORIZONS = [1, 2, 3, 4]
# Seasons are taken to differ by a factor of exp(0.5) in size, and by three weeks in time.
MEMBERS = [
    {"calendar": 1, "severity": [0.5, -0.5, 0.5, -0.5], "timing": [21, -21, -21, 21]},
    {"calendar": 0, "severity": [0.5, -0.5], "timing": [0, 0]},
]
CAUTION = 1.15  # the best for 2022-23 and 2023-24, each forecast by a fit to the rest


def read(folder):
    """The data with all of their versions, the dates of those, and the populations."""
    locations = pd.read_csv(folder / "locations.csv", dtype={"location": str})
    table = pd.read_csv(folder / "admissions.csv", dtype={"location": str}, parse_dates=["as_of"])
    table = table[table["location"].isin(locations["location"])]
    table = table.assign(admissions=table["value"].round().clip(lower=0)).drop(columns="value")
    data = motes.read_data(table, axes={"location": list(locations["location"])})
    return data, table["as_of"].drop_duplicates().sort_values(), locations["population"].to_numpy()


def weekly(data):
    """Admissions by (week, location), with NaN where there is no report."""
    return data.to_xarray()["admissions"].to_pandas().asfreq(WEEK)


def completed(now, earlier):
    """The last two weeks, scaled by how much each location's latest reports have grown before."""
    whole = now.copy()
    for age in (1, 2) if earlier else ():
        first = pd.DataFrame([version.iloc[-age] for version in earlier])
        later = now.loc[first.index]
        growth = np.log((later + 1) / (first + 1)).clip(-0.4, 0.4).to_numpy()
        recency = 0.9 ** np.arange(len(earlier), 0, -1)[:, None]
        weights = np.where(np.isnan(growth), 0, recency * later / (later + 20))
        sums, counts = np.nansum(weights * growth, axis=0), weights.sum(axis=0)
        # Each location counts the mean of all as two reports of its own.
        pooled = sums.sum() / (counts.sum() + 2)
        whole.iloc[-age] *= np.exp((sums + 2 * pooled) / (counts + 2))
    return whole


def inputs(now, earlier, population, n_weeks):
    """What the model is told at one origin. The history is padded, so that it compiles once."""
    history = np.full((n_weeks, len(population)), -1.0)
    history[1 : len(now) + 1] = completed(now, earlier).fillna(-1)
    national = now.mean().sum() / population.sum()
    rates = (now.mean() / population).where(now.sum() > 0, national).to_numpy()
    return {
        "history": history,
        "last_week": len(now) + 1,
        "first_day": (now.index[0] - WEEK).day_of_year,
        "usual": population * rates**0.8 * national**0.2,
        "share": np.sqrt(population) / np.sqrt(population).sum(),
        "caution": CAUTION,
    }


def main(folder, out, first, last):
    data, versions, population = read(folder)
    origins = versions[versions.between(first, last)]
    if origins.empty:
        raise SystemExit(f"admissions.csv has no as_of date from {first} to {last}.")
    dates = weekly(data).index
    n_weeks = (max(dates[-1], versions.max()) - dates[0]) // WEEK + 3 + max(HORIZONS)
    version = functools.cache(lambda as_of: weekly(data.as_of(as_of)))

    def fixed(known, member):
        now = weekly(known)
        earlier = [version(as_of) for as_of in versions if as_of < now.index[-1]]
        return inputs(now, earlier, population, n_weeks) | member

    likelihood = motes.likelihood(motes.load(MODEL), data, t0=dates[0] - WEEK, dt=7)
    backtests = [
        motes.backtest(
            likelihood,
            origins=origins,
            horizons=HORIZONS,
            fixed=functools.partial(fixed, member=member),
            start={"z": np.zeros(25)},
            method="optimise",
            n_starts=1,
            tolerance=1,
            parameter_uncertainty=False,
            seed=1,
            n_workers=1,
        )
        for member in MEMBERS
    ]
    out.mkdir(parents=True, exist_ok=True)
    for origin in origins:
        reference = origin + WEEK
        tables = [
            motes.to_hub(one.forecasts[origin], target="wk inc flu hosp", reference_date=reference)
            for one in backtests
            if origin in one.forecasts
        ]
        if not tables:
            raise backtests[0].failures[origin]
        mean = tables[0].assign(value=np.mean([t["value"] for t in tables], axis=0).round(2))
        mean.to_csv(out / f"{reference:%Y-%m-%d}-motes.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--first", type=pd.Timestamp, required=True)
    parser.add_argument("--last", type=pd.Timestamp, required=True)
    main(**vars(parser.parse_args()))
