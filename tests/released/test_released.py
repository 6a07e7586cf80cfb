"""What version 0.1.0 computed and stored still holds."""

import json
import shutil

import numpy as np
import pytest

import motes
from released import cases

KEPT = json.loads((cases.HERE / "results.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::motes.MotesWarning")


def test_seeded_simulations_and_filters_give_the_same_numbers(backend):
    found = cases.numbers(backend)
    for name, expected in KEPT["numbers"].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-10, err_msg=name)


def assert_goes_on(fit, name):
    """From the stored draws, and from the very point at which the chain stood."""
    assert fit.seed == 1978 and fit.posterior.sizes["draw"] == 16
    for key, expected in KEPT["draws"][name].items():
        np.testing.assert_allclose(fit.posterior[key][:, :7], expected, rtol=1e-10, err_msg=key)
    assert np.isfinite(fit.sample_stats["lp"]).all() and np.ptp(fit.posterior["a"][0, 6:].values)


@pytest.mark.parametrize("name", cases.SAVED)
def test_a_saved_fit_extends_and_can_be_saved_and_extended_again(name, tmp_path):
    fit = motes.load_fit(cases.HERE / f"{name}.nc")
    fit.extend(4, n_workers=1, progress=False).save(tmp_path / "longer.nc")
    longer = motes.load_fit(tmp_path / "longer.nc").extend(6, n_workers=1, progress=False)
    assert_goes_on(longer, name)
    assert set(fit.sample_stats) >= {"lp", "log_likelihood", "failed", "acceptance_rate"}


@pytest.mark.parametrize("name", cases.FITS)
def test_a_checkpoint_resumes(name, tmp_path):
    path = shutil.copy(cases.HERE / f"{name}.checkpoint", tmp_path)
    if name in KEPT["draws"]:
        assert_goes_on(cases.fit(name, checkpoint=path, n_draws=16), name)
    else:
        result = cases.fit(name, checkpoint=path)
        assert result.seed == 1978 and not any("interrupted" in w for w in result.warnings)
        assert 0 < result.summary().loc["drift"].iloc[0] < 2
