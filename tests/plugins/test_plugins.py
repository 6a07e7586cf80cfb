"""The plugins under plugins/, found as they would be once installed, and broken ones."""

import ast
import logging
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import motes
from motes._plugins import registry
from motes.testing import check_backend, check_filter, check_sampler

PLUGINS = Path(__file__).parents[2] / "plugins"
WALK = "initial(x) <- 0\nupdate(x) <- Normal(x, 1)"


def announce(folder, name, module):
    """Write the metadata that an installer would."""
    record = folder / f"{module}-0.1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 0.1\n")
    (record / "entry_points.txt").write_text(f"[motes]\n{name} = {module}\n")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    for project in PLUGINS.glob("*/pyproject.toml"):
        entries = tomllib.loads(project.read_text())["project"]["entry-points"]["motes"]
        for name, module in entries.items():
            announce(tmp_path, name, module)
        monkeypatch.syspath_prepend(project.parent)
    monkeypatch.syspath_prepend(tmp_path)
    registry.cache_clear()
    yield
    registry.cache_clear()


def test_the_ensemble_kalman_filter_keeps_the_contract_and_fits(installed):
    check_filter("enkf")
    model = motes.parse(f"{WALK} + b\nb <- parameter()\ny <- data()\ny ~ Normal(x, 1)")
    data = {"time": [1, 2, 3], "y": [2.1, 3.9, 6.2]}
    likelihood = motes.likelihood(model, data, filter="enkf", n_particles=100)
    counts = {"n_chains": 1, "n_warmup": 100, "n_draws": 300, "seed": 1, "progress": False}
    fit = motes.fit(likelihood, prior="b ~ Normal(0, 10)", **counts)
    assert fit.posterior["b"].mean() == pytest.approx(2, abs=0.4)
    with pytest.raises(motes.FitError, match="needs a gradient"):
        motes.fit(likelihood, prior="b ~ Normal(0, 10)", method="nuts")


def test_the_slice_sampler_keeps_the_contract(installed):
    check_sampler("slice", n_draws=400)


def test_the_tracing_backend_keeps_the_contract(installed):
    check_backend("trace")


def test_the_tracing_backend_logs_the_calls_of_the_one_it_wraps(installed, caplog, monkeypatch):
    monkeypatch.setenv("MOTES_TRACE_BACKEND", "numpy")
    with caplog.at_level(logging.INFO, "motes_trace"):
        motes.simulate(motes.parse(WALK), {}, [1, 2], dt=1, n_particles=7, backend="trace")
    assert "compile on numpy" in caplog.text
    assert "run: 7 particles" in caplog.text
    monkeypatch.setenv("MOTES_TRACE_BACKEND", "fortran")
    with pytest.raises(motes.BackendError, match="'fortran', which is not a working backend"):
        motes.simulate(motes.parse(WALK), {}, [1], dt=1, backend="trace")


def test_the_plugins_import_only_what_is_public():
    imported = set()
    for file in PLUGINS.glob("*/motes_*/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names}
    assert "motes.method.Sampler" in imported
    assert not [name for name in imported if "._" in name]


def test_each_broken_plugin_is_named_and_the_rest_still_work(tmp_path):
    hook = "import motes\n@motes.hookimpl\ndef {}():\n    {}"
    broken = {
        "unloadable": "import a_module_that_is_missing",
        "misspelt": hook.format("motes_method", "return []"),
        "raising": hook.format("motes_backends", "raise RuntimeError('no GPU')"),
        "mistyped": hook.format("motes_methods", "return [42]"),
        "clashing": hook.format(
            "motes_methods", "from motes_inference.if2 import IF2; return [IF2]"
        ),
    }
    for name, source in broken.items():
        (tmp_path / f"motes_{name}.py").write_text(source)
        announce(tmp_path, name, f"motes_{name}")
    script = (
        "import motes; assert 'if2' in motes.methods(); "
        f"motes.simulate(motes.parse({WALK!r}), {{}}, [1], dt=1, backend='numpy')"
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    run = subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    for name in broken:
        assert f"The plugin '{name}' is broken" in run.stderr
    assert "no GPU" in run.stderr
