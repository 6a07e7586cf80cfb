import multiprocessing
import queue
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import motes
from motes._run import job_thread
from support.models import CASES, SIR

MODEL = motes.parse(SIR)


def simulate(pars=None, times=(5, 10), **options):
    return motes.simulate(MODEL, pars, times, **{"n_particles": 40, "seed": 1} | options)


def test_one_seed_gives_one_answer_on_every_backend(backend):
    assert simulate(backend=backend, dt=0.25).equals(simulate(backend="numpy", dt=0.25))


def test_a_seed_a_generator_or_the_recorded_seed_repeats_a_run():
    assert simulate(seed=np.random.default_rng(3)).equals(simulate(seed=np.random.default_rng(3)))
    unseeded = simulate(seed=None)
    assert unseeded.equals(simulate(seed=unseeded.attrs["seed"]))
    assert not simulate(chain=1).equals(simulate())


def test_a_run_depends_on_neither_its_outputs_nor_its_other_particles(backend):
    plain = simulate(backend=backend)
    observed = simulate(times=range(11), observe=True, backend=backend)
    assert_array_equal(observed["I"].sel(time=[5, 10]), plain["I"])
    assert observed["cases"].shape == (40, 11)
    assert_array_equal(simulate(n_particles=1, backend=backend)["I"], plain["I"][:1])


def test_groups_and_per_particle_values_are_runs_side_by_side(backend):
    low, high = (simulate({"beta": beta}, backend=backend)["I"].values for beta in (0.3, 0.9))
    groups = simulate({"a": {"beta": 0.3}, "b": {"beta": 0.9}}, n_particles=20, backend=backend)
    assert groups["I"].dims == ("group", "particle", "time")
    assert_array_equal(groups["I"].sel(group="a"), low[:20])
    assert_array_equal(groups["I"].sel(group="b"), high[20:])
    own = simulate({"beta": motes.PerParticle(np.repeat([0.3, 0.9], 20))}, backend=backend)
    assert_array_equal(own["I"], np.concatenate([low[:20], high[20:]]))


@pytest.mark.parametrize("pars", [{}, [{"beta": 0.3}, {"beta": 0.6}]])
def test_a_saved_system_goes_on_to_the_same_bits(backend, pars):
    first, second = (
        motes.system(MODEL, pars, n_particles=9, dt=0.5, seed=seed, backend=backend)
        for seed in (1, 2)
    )
    assert isinstance(first, motes.System)
    first.run_to(3.5)
    second.set_state(first.get_state(), time=first.time)
    second.set_rng_state(first.get_rng_state())
    assert_array_equal(first.record([4, 9])["incidence"], second.record([4, 9])["incidence"])
    assert_array_equal(first.observe()["cases"], second.observe()["cases"])


def test_reordering_carries_each_particles_own_parameters(backend):
    model = motes.parse(
        "initial(x) <- 0; update(x) <- x + a * b; a <- parameter(); b <- parameter()"
    )
    system = motes.system(model, {"a": 1, "b": 1}, n_particles=3, backend=backend)
    system.run_to(1)
    system.set_pars({"a": motes.PerParticle([10, 20, 30])})
    system.run_to(2)
    system.reorder([2, 2, 0])
    system.set_pars({"b": 2})
    assert system.record([3])["x"].ravel().tolist() == [91, 91, 31]


def test_a_refused_change_leaves_a_system_as_it_was():
    model = motes.parse(
        "n <- parameter(2); dim(x) <- n; initial(x[]) <- i; update(x[]) <- x[i] + 1"
    )
    system = motes.system(model, backend="numpy")
    system.run_to(1)
    for change, words in [
        (lambda: system.set_pars({"n": 3}), "fixed for a system's life"),
        (lambda: system.set_state({"x": [1, 2, 3]}), "shape"),
        (lambda: system.reorder([1]), "from 0 to 0"),
        (lambda: system.run_to(0), "before the start"),
    ]:
        with pytest.raises(motes.ParameterError, match=words):
            change()
    assert system.record([2])["x"].tolist() == [[[3, 4]]]


def test_a_system_that_failed_must_be_started_again():
    system = motes.system(MODEL, {"gamma": -1}, backend="numpy")
    with pytest.raises(motes.SimulationError, match="Binomial"):
        system.run_to(1)
    system.set_pars({"gamma": 0.1})
    with pytest.raises(motes.SimulationError, match="reset"):
        system.run_to(1)
    system.reset()
    assert system.record([1])["S"].item() <= 990


def test_a_likelihood_goes_on_in_a_new_process():
    lik = motes.likelihood(MODEL, CASES, n_particles=50, seed=1)
    lik({})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(lik, {"beta": 0.6}).result() == lik({"beta": 0.6})


def test_the_thread_for_long_jobs_ends_when_idle_and_comes_back():
    for _ in range(2):
        thread = job_thread.submit(threading.current_thread).result(60)
        assert thread is not threading.current_thread()
        thread.join(60)
        assert not thread.is_alive()
    with pytest.raises(queue.Empty):
        job_thread.submit(queue.Queue().get_nowait).result(60)


def test_ctrl_c_stops_a_long_run(backend):
    script = f"""if True:
    import motes
    model = motes.parse("initial(x) <- 0; update(x) <- x + Normal(0, 1)")
    system = motes.system(model, n_particles=100, backend="{backend}")
    try:
        print("running", flush=True)
        system.run_to(1e12)
    except KeyboardInterrupt:
        print("stopped")
    """
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()
