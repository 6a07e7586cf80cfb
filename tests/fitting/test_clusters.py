"""Whatever goes wrong on a worker, a fit ends: with its result, or with an error that says why."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import motes
from motes._execution import cluster
from motes._execution.workers import Workers
from motes.backend import host
from support.fitting import LINEAR_PRIOR, fit, linear

distributed = pytest.importorskip("distributed")

OPTIONS = {"prior": LINEAR_PRIOR, "n_chains": 2, "n_warmup": 10, "n_draws": 10}
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


class Unpacks:
    """A transform that calls `function(*arguments)` as it is unpickled."""

    def __init__(self, function, *arguments):
        self.recipe = function, arguments

    def __call__(self, values):
        return {}

    def __reduce__(self):
        return self.recipe


@pytest.fixture(scope="module")
def client():
    """Of one node, which has no compiler."""
    node = {"n_workers": 1, "env": {"CC": "no-such-compiler"}, **LOCAL}
    with distributed.LocalCluster(**node) as nodes, distributed.Client(nodes) as client:
        yield client


def test_a_node_with_no_compiler_takes_another_backend_and_gives_the_same_fit(client):
    here, there = (fit(linear(backend="auto"), executor=e, **OPTIONS) for e in (None, client))
    assert client.submit(lambda: motes.backends()["c"].why_unavailable()).result()
    for name, draws in here.posterior.items():
        np.testing.assert_allclose(there.posterior[name], draws, rtol=1e-8)


def test_a_backend_that_was_named_and_that_a_node_lacks_is_an_error(client):
    with pytest.raises(motes.FitError, match=r"(?s)no-such-compiler.*backend=\"auto\""):
        fit(linear(backend="c"), executor=client, **OPTIONS)


@pytest.mark.parametrize(
    ("recipe", "words"), [((__import__, "my_priors"), "my_priors"), ((sys.exit, 3), "SystemExit")]
)
def test_work_that_a_worker_cannot_unpack_is_an_error_with_its_cause(client, recipe, words):
    for executor in (client, client.get_executor()):
        with pytest.raises(motes.FitError, match=f"could not unpack.*{words}"):
            fit(linear(backend="numpy"), executor=executor, transform=Unpacks(*recipe), **OPTIONS)


def test_work_that_cannot_be_packed_is_an_error(client):
    lock = threading.Lock()
    with pytest.raises(motes.FitError, match="cannot be sent"):
        fit(linear(), executor=client, transform=lambda values: lock and {}, **OPTIONS)


def test_an_error_that_cannot_be_pickled_still_comes_back(client):
    def work(*_):
        raise ValueError("the cause", threading.Lock())

    with pytest.raises(motes.FitError, match="the cause"):
        Workers(client, None, None).map(work, [1])


def test_a_node_without_motes_is_an_error(client):
    module = "motes._execution.payloads"
    client.run(lambda: sys.modules.update({module: None}))
    try:
        with pytest.raises(motes.FitError, match=r"ModuleNotFoundError.*motes"):
            fit(linear(), executor=client, **OPTIONS)
    finally:
        client.run(lambda: sys.modules.pop(module))


def test_a_pool_that_dies_or_is_shut_is_an_error():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(motes.FitError, match="BrokenProcessPool"):
        Workers(pool, None, Unpacks(os._exit, 9)).map(print, [1])
    (threads := ThreadPoolExecutor()).shutdown()
    with pytest.raises(motes.FitError, match="after shutdown"):
        Workers(threads, None, None).map(print, [1])


@pytest.mark.filterwarnings("error::motes.MotesWarning")
def test_a_slow_cluster_is_waited_for_quietly(client, monkeypatch):
    monkeypatch.setattr(cluster, "_QUIET", 0)
    assert Workers(client, None, 0.5).map(lambda s, *_: threading.Event().wait(s), [1]) == [False]


def test_an_empty_cluster_is_reported_and_closing_its_client_ends_the_wait(monkeypatch):
    monkeypatch.setattr(cluster, "_QUIET", 0)
    with distributed.LocalCluster(n_workers=0, **LOCAL) as nodes:
        client = distributed.Client(nodes, set_as_default=False)
        threading.Timer(1.5, client.close).start()
        with pytest.warns(motes.MotesWarning, match="no workers"), pytest.raises(motes.FitError):
            Workers(client, None, None).map(print, [1])


@pytest.mark.skipif(sys.platform == "darwin", reason="Accelerate has no such setting.")
def test_work_has_one_blas_thread_even_in_a_library_that_was_loaded_later():
    script = """
import threadpoolctl
from motes._execution.workers import Workers

def threads(*_):
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

Workers(None, 1, None).map(threads, [0])
import scipy.linalg
print(Workers(None, 1, None).map(threads, [0]))
"""
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=settings, text=True)
    assert printed.strip() == "[{1}]"


@pytest.mark.parametrize(("quota", "cores"), [("150000 100000\n", 2), ("max 100000\n", 64)])
def test_a_container_has_only_the_cores_that_it_has_time_for(quota, cores, tmp_path):
    (tmp_path / "cpu.max").write_text(quota)
    assert min(64, host._container_cores(tmp_path / "cpu.max")) == cores
