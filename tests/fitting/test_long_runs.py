import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import motes
from motes import _serialisation
from motes._execution import chains, workers
from support.fitting import LINEAR, LINEAR_PRIOR, Y, assert_same_draws, fit, linear

OPTIONS = {"prior": LINEAR_PRIOR, "n_chains": 3, "n_warmup": 60, "n_draws": 60}
TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def unbroken():
    return fit(linear(), **OPTIONS)


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(chains, "_SHORTEST_STRETCH", 0.002)
    monkeypatch.setattr(chains, "_LONGEST_STRETCH", 0.002)


def interrupt_after(n_calls):
    """A transform that changes nothing, and stands in for Ctrl-C in the middle of a step."""
    left = iter(range(n_calls, -(10**9), -1))

    def transform(values):
        if next(left) == 0:
            raise KeyboardInterrupt
        return {}

    return transform


@pytest.mark.parametrize("method", ["pmcmc", "metropolis", "hmc", "nuts"])
def test_a_fit_that_is_extended_or_resumed_is_the_same_as_a_longer_one(method, tmp_path):
    likelihood = linear() if method == "pmcmc" else linear(deterministic=True)
    options = OPTIONS | {"method": method, "n_chains": 1}
    whole = fit(likelihood, **options)
    part = fit(likelihood, checkpoint=tmp_path / "run", **options | {"n_draws": 25})
    with pytest.warns(motes.MotesWarning):
        assert_same_draws(part.extend(35, progress=False), whole)
    assert_same_draws(
        fit(likelihood, checkpoint=tmp_path / "run", **options | {"seed": None}), whole
    )
    assert_same_draws(
        fit(likelihood, checkpoint=tmp_path / "run", **options | {"n_draws": 25}), part
    )


def test_ctrl_c_returns_the_draws_so_far_and_loses_nothing(short_stretches, tmp_path):
    calls = []
    options = OPTIONS | {"n_draws": 200, "n_chains": 2}
    whole = fit(linear(), transform=lambda values: calls.append(1) or {}, **options)
    options["checkpoint"] = tmp_path / "run"
    part = fit(linear(), transform=interrupt_after(len(calls) - 150), **options)
    kept = part.posterior.sizes["draw"]
    assert 0 < kept < 200 and f"interrupted after {kept} of 200" in part.warnings[0]
    assert part.posterior.equals(whole.posterior.isel(draw=slice(kept)))
    assert_same_draws(fit(linear(), transform=lambda values: {}, **options), whole)


def test_ctrl_c_in_warm_up_gives_a_fit_with_no_draws_that_can_go_on(short_stretches):
    options = OPTIONS | {"n_chains": 1, "n_warmup": 600, "method": "metropolis"}
    calls = []
    fit(linear(deterministic=True), transform=lambda values: calls.append(1) or {}, **options)
    part = fit(linear(deterministic=True), transform=interrupt_after(len(calls) - 300), **options)
    assert part.posterior.sizes["draw"] == 0 and "during warm-up" in part.warnings[0]
    with pytest.warns(motes.MotesWarning):
        longer = part.extend(60, progress=False)
    assert_same_draws(longer, fit(linear(deterministic=True), **options))


@pytest.mark.parametrize(
    ("likelihood", "changes", "words"),
    [
        ({}, {"prior": LINEAR_PRIOR.replace("2)", "3)")}, "the prior"),
        ({}, {"seed": 2}, r"seed \(was 1\)"),
        ({}, {"n_chains": 2}, r"n_chains \(was 1\)"),
        ({}, {"bounds": {"x0": (0, 9)}}, "bounds"),
        ({}, {"max_particles": 50}, "max_particles"),
        ({}, {"transform": lambda values: {"x0": values["x0"] + 1}}, "Python code"),
        ({"n_particles": 9}, {}, r"n_particles \(was 8\)"),
        ({"dt": 0.5}, {}, "dt"),
        ({"y": Y + 1}, {}, "the data"),
        ({"text": LINEAR.replace("0.7", "0.8")}, {}, "the model"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(likelihood, changes, words, tmp_path):
    def make(text=LINEAR, y=Y, n_particles=8, **run):
        data = {"time": np.arange(1, 9), "y": y}
        return motes.likelihood(motes.parse(text), data, n_particles=n_particles, **run)

    options = {"prior": LINEAR_PRIOR, "n_chains": 1, "n_warmup": 2, "n_draws": 2}
    options |= {"checkpoint": (path := tmp_path / "run"), "transform": lambda values: {}}
    fit(make(), **options)
    before = path.read_bytes()
    with pytest.raises(motes.FitError, match=words):
        fit(make(**likelihood), **options | changes)
    assert path.read_bytes() == before


def test_a_file_that_is_cut_off_newer_or_something_else_is_refused_and_kept(tmp_path, monkeypatch):
    path, options = tmp_path / "run", OPTIONS | {"n_chains": 1, "n_warmup": 2, "n_draws": 2}
    with monkeypatch.context() as patch:
        patch.setattr(_serialisation, "FORMAT_VERSION", 99)
        fit(linear(), checkpoint=path, **options)
    newer = path.read_bytes()
    for content, words in (
        (newer, "version 99"),
        (newer[:-40], "cut off"),
        (b"a,b", "not a motes"),
    ):
        path.write_bytes(content)
        with pytest.raises(motes.DataError, match=words):
            fit(linear(), checkpoint=path, **options)
        assert path.read_bytes() == content
    with pytest.raises(motes.DataError, match="no folder"):
        fit(linear(), checkpoint=tmp_path / "absent" / "run", **options)


def test_a_checkpoint_of_format_version_1_still_resumes(tmp_path):
    (path := tmp_path / "run").write_bytes(
        (TESTS / "fitting" / "version-1.checkpoint").read_bytes()
    )
    likelihood = linear(n_particles=8, backend="numpy")
    options = {"prior": LINEAR_PRIOR, "n_chains": 1, "n_warmup": 30, "seed": None}
    found = fit(likelihood, checkpoint=path, n_draws=10, **options)
    assert found.seed == 1978 and found.posterior.sizes["draw"] == 10


def test_threads_give_the_same_bits(unbroken, short_stretches):
    with ThreadPoolExecutor(3) as pool:
        assert_same_draws(fit(linear(), executor=pool, **OPTIONS), unbroken)


def test_a_spawned_process_gives_the_same_bits_and_takes_a_lambda(unbroken):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = fit(linear(), executor=pool, transform=lambda values: {}, **OPTIONS)
    assert_same_draws(found, unbroken)


def test_work_that_cannot_be_sent_on_stays_in_this_process(unbroken, monkeypatch, short_stretches):
    monkeypatch.setattr(workers, "_WORTH_WORKERS", 0)
    lock = threading.Lock()
    found = fit(linear(), transform=lambda values: lock and {}, n_workers=2, **OPTIONS)
    assert_same_draws(found, unbroken)
    assert "ran in one process" in found.notes[-1]


def end_the_first_worker(marker, item, n_threads):
    if not marker.exists():
        marker.touch()
        os._exit(9)
    return 1 / item, os.getpid(), n_threads


def test_a_local_worker_that_dies_is_replaced_and_an_error_comes_back(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "_WORTH_WORKERS", 0)
    monkeypatch.setenv("MOTES_NUM_THREADS", "4")
    work = end_the_first_worker
    monkeypatch.setattr(work, "__module__", "__main__")  # so that it is sent by value
    with workers.Workers(None, 2, tmp_path / "marker") as pool:
        values, processes, threads = zip(*pool.map(work, [1, 2, 4]), strict=True)
        assert values == (1, 0.5, 0.25) and os.getpid() not in processes and set(threads) == {2}
        with pytest.raises(ZeroDivisionError):
            pool.map(work, [1, 0])


SCRIPT = """
import sys
import numpy as np
from motes._execution import workers
from support.fitting import LINEAR_PRIOR, fit, linear

workers._WORTH_WORKERS = 0
options = dict(prior=LINEAR_PRIOR, n_chains=2, n_warmup=60, n_workers=2, checkpoint="run")
found = fit(linear(n_particles=50), n_draws=int(sys.argv[1]), transform=lambda p: {}, **options)
print(found.posterior.sizes["draw"])
"""


@pytest.mark.skipif(os.name != "posix", reason="It sends POSIX signals.")
def test_a_script_with_no_main_guard_survives_sigkill_and_then_sigint(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    path, env = tmp_path / "run", os.environ | {"PYTHONPATH": str(TESTS)}
    for stop in (signal.SIGKILL, signal.SIGINT):
        size = path.stat().st_size if path.exists() else 0
        command = [sys.executable, "script.py", "1000000"]
        with subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE) as run:
            while run.poll() is None and (not path.exists() or path.stat().st_size < size + 15_000):
                time.sleep(0.01)
            run.send_signal(stop)
            printed = run.stdout.read()
    assert int(printed) < 1_000_000
    options = {"prior": LINEAR_PRIOR, "n_chains": 2, "n_warmup": 60, "n_draws": int(printed) + 50}
    resumed = fit(linear(n_particles=50), checkpoint=path, transform=lambda p: {}, **options)
    assert_same_draws(resumed, fit(linear(n_particles=50), **options))


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_bits(unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, parent = tmp_path / "killed", os.getpid()

    def kill_one_worker(values):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(9)
        return {}

    local = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        found = fit(linear(), executor=client, transform=kill_one_worker, **OPTIONS)
    assert marker.exists()
    assert_same_draws(found, unbroken)
