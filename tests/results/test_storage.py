import json
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import motes
from motes._results import netcdf
from support.results import SERIES, autoregression, fit_of

KEPT = Path(__file__).parent / "formats"
AHEAD = ["2024-03-09", "2024-03-12"]
DATASETS = "posterior sample_stats warmup warmup_stats starts start_stats trace trace_stats points"


@pytest.fixture
def saved(results, tmp_path):
    results["fit"].save(path := tmp_path / "数 据.nc")
    return path


def test_every_kind_of_result_comes_back_as_it_was(result, tmp_path):
    result.save(tmp_path / "result.nc")
    for loaded in (motes.load_fit(tmp_path / "result.nc"), pickle.loads(pickle.dumps(result))):
        assert type(loaded) is type(result)
        assert repr(loaded) == repr(result)
        pd.testing.assert_frame_equal(loaded.summary(), result.summary())
        for name in ("settings", "seed", "notes", "warnings", "versions", "backend", "seconds"):
            assert getattr(loaded, name) == getattr(result, name)
        for name in (*DATASETS.split(), "others", "curve"):
            assert getattr(loaded, name, xr.Dataset()).identical(
                getattr(result, name, xr.Dataset())
            )
        assert loaded.likelihood.data.fingerprint() == result.likelihood.data.fingerprint()
        if hasattr(result, "forecast"):
            assert loaded.forecast(AHEAD, n_draws=4).identical(result.forecast(AHEAD, n_draws=4))


def test_a_new_process_on_another_backend_makes_the_same_forecast(results, saved):
    code = (
        "import sys, motes\n"
        "fit = motes.load_fit(sys.argv[1], backend='numpy')\n"
        f"print(fit.forecast({AHEAD}, n_draws=3)['y'].values.tolist())"
    )
    done = subprocess.run([sys.executable, "-c", code, saved], capture_output=True, check=True)
    np.testing.assert_allclose(json.loads(done.stdout), results["fit"].forecast(AHEAD, n_draws=3).y)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
def test_a_loaded_fit_extends_to_the_same_draws(results, saved):
    fits = results["fit"], motes.load_fit(saved)
    first, second = (fit.extend(5, n_workers=1, progress=False).posterior for fit in fits)
    assert first.sizes["draw"] == 45
    assert first.identical(second)


def test_the_file_has_the_groups_that_arviz_expects(results, saved):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        expected = {"posterior", "sample_stats", "warmup_posterior", "prior", "observed_data"}
        assert expected <= set(tree.children)
        assert tree["posterior"].to_dataset().equals(results["fit"].posterior)
        data = results["fit"].likelihood.data.to_xarray()
        data["time"] = data["time"].astype("datetime64[ns]")  # to pandas 2.2, units must match too
        assert tree["observed_data"].to_dataset().equals(data)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
def test_files_of_format_1_still_load_forecast_and_extend():
    kinds = ("fit", "estimate", "profile")
    fit, best, profile = (motes.load_fit(KEPT / f"{kind}-1.nc") for kind in kinds)
    for kind, group, dataset in [
        ("fit", "posterior", fit.posterior),
        ("estimate", "trace", best.trace),
        ("profile", "points", profile.points),
    ]:
        with xr.open_dataset(KEPT / f"{kind}-1.nc", group=group, engine="h5netcdf") as stored:
            assert stored.equals(dataset)
    np.testing.assert_array_equal(fit.likelihood.data.series[0].values["y"], SERIES["y"])
    assert np.isfinite(fit.forecast(AHEAD, n_draws=2)["y"].sel(group="west")).all()
    assert best.forecast(AHEAD, n_draws=5)["drift"].std() > 0
    assert fit.extend(1, n_workers=1, progress=False).posterior.sizes["draw"] == 41


def test_any_name_and_any_number_survive(tmp_path):
    model = motes.parse(
        "initial(.x) <- 0\nupdate(.x) <- Normal(.x + chain + β + .a, 1)\n"
        "chain <- parameter()\nβ <- parameter()\n.a <- parameter()\n"
        "array <- data()\narray ~ Normal(.x, 1)"
    )
    series = {"time": [1], "array": [0.5], "per/100k": [np.nan]}
    likelihood = motes.likelihood(model, {"a/b": series, "東京": series}, n_particles=5)
    fit = fit_of(likelihood, {"chain": [1, 2], "β": [3, 4], ".a": [5, 6]})
    fit.settings |= {"bounds": {"float": [-np.inf, 2**70]}, "dict": {"dict": "\0\ud800"}}
    fit.save(tmp_path / "names.nc")
    loaded = motes.load_fit(tmp_path / "names.nc")
    assert loaded.posterior.identical(fit.posterior)
    assert loaded.settings == fit.settings
    assert loaded.likelihood.data.fingerprint() == likelihood.data.fingerprint()


def test_a_file_that_xarray_has_open_still_loads(results, saved):
    with xr.open_dataset(saved, group="posterior", engine="h5netcdf") as lazy:
        assert motes.load_fit(saved).posterior.equals(lazy)


@pytest.mark.parametrize("year", [1665, 2300])
def test_dates_that_nanoseconds_cannot_hold_are_saved_so_that_xarray_opens_them(year, tmp_path):
    dates = [f"{year}-06-01", f"{year}-06-08"]
    fit = fit_of(autoregression({"date": dates, "y": [1, 2]}), {"a": [0.5]})
    fit.save(path := tmp_path / "plague.nc")
    with xr.open_dataset(path, group="observed_data", engine="h5netcdf") as stored:
        assert stored["time"].values.tolist() == dates
    assert motes.load_fit(path).likelihood.data.fingerprint() == fit.likelihood.data.fingerprint()


def test_a_file_cut_off_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(motes.DataError, match="cut off or damaged"):
            motes.load_fit(saved)


def test_a_changed_number_is_noticed(saved):
    with h5py.File(saved, "r+") as file:
        file["posterior/a"][0, 0] += 1e-9
    with pytest.raises(motes.DataError, match="changed after it was saved"):
        motes.load_fit(saved)


def test_a_newer_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["motes_format"] = netcdf.FORMAT + 1
    with pytest.raises(motes.DataError, match=r"(?s)newer motes.*Upgrade"):
        motes.load_fit(saved)


def test_an_array_that_points_to_another_file_is_not_followed(saved):
    (twin := saved.with_name("twin.nc")).write_bytes(saved.read_bytes())
    with h5py.File(saved, "r+") as file:
        del file["posterior"]
        file["posterior"] = h5py.ExternalLink(twin.name, "posterior")
    with pytest.raises(motes.DataError, match="damaged"):
        motes.load_fit(saved)


def test_other_files_are_told_apart(tmp_path):
    (tmp_path / "pickled.nc").write_bytes(pickle.dumps({"beta": 1}))
    xr.Dataset({"x": ("n", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("pickled.nc", "other.nc"):
        with pytest.raises(motes.DataError, match="not a saved fit"):
            motes.load_fit(tmp_path / name)
    with pytest.raises(motes.DataError, match="No such file"):
        motes.load_fit(tmp_path / "absent.nc")


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_save_that_fails_leaves_the_old_file_and_nothing_else(results, saved, monkeypatch, fault):
    def fail(draft, _):
        draft.write_text("half")
        raise fault

    before = saved.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises((KeyboardInterrupt, motes.DataError)):
        results["estimate"].save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_place_that_cannot_be_written_is_named(results, tmp_path):
    with pytest.raises(motes.DataError, match="There is no folder"):
        results["fit"].save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(motes.DataError, match="is a folder"):
        results["fit"].save(tmp_path)


def test_included_c_runs_only_when_allowed(tmp_path):
    model = motes.parse(
        'config(include) <- "f.c"\ninitial(x) <- 0\nupdate(x) <- twice(a)\na <- parameter()\n'
        "y <- data()\ny ~ Normal(x, 1)",
        includes={"f.c": "double twice(double a) { return 2 * a; }"},
        allow_native=True,
    )
    fit_of(motes.likelihood(model, SERIES), {"a": [3]}).save(tmp_path / "c.nc")
    with pytest.raises(motes.DataError, match="allow_native=True"):
        motes.load_fit(tmp_path / "c.nc")
    loaded = motes.load_fit(tmp_path / "c.nc", allow_native=True)
    assert loaded.forecast([9], n_draws=1)["x"].item() == 6


def test_python_code_is_not_stored_but_asked_for(tmp_path):
    def transform(values):
        return {"drift": values["half"] * 2}

    def compare(state, observation, pars):
        return np.nan_to_num(stats.norm.logpdf(observation["y"], state["x"]))

    likelihood = autoregression(compare=compare)
    fit = fit_of(likelihood, {"half": [0.1]}, prior={"half": stats.norm()}, transform=transform)
    fit.save(path := tmp_path / "python.nc")
    with pytest.raises(motes.ParameterError, match="compare="):
        motes.load_fit(path)
    with pytest.raises(motes.FitError, match="transform="):
        motes.load_fit(path, compare=compare).forecast([9])
    loaded = motes.load_fit(path, compare=compare, transform=transform)
    assert loaded.forecast([9], n_draws=3).identical(fit.forecast([9], n_draws=3))
