"""The contract of `motes.backend`, on programs built by hand."""

import functools
import itertools
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from motes import ir
from motes.backend import Column, Failure, Fault, Solver, Weighing
from motes.backend.dopri import DormandPrince
from motes.backend.streams import make_streams, next_words, to_uniform
from motes.ir.expressions import apply
from support import programs
from support.programs import local, result, state

AWKWARD = [
    0,
    1e-310,
    1e-17,
    0.3,
    0.5,
    1,
    1.5,
    2.5,
    7,
    30.25,
    171.7,
    709.5,
    745,
    1e16,
    1e300,
    np.inf,
]
AWKWARD = np.array([*AWKWARD, *-np.array(AWKWARD), np.nan])
ARITHMETIC = [
    name for name, op in ir.OPERATIONS.items() if name not in ("select", "and", "or", "not")
]


@functools.cache
def operations_engine(backend):
    body = []
    for cell, name in enumerate(ARITHMETIC):
        value = ir.Op(name, (state(0), state(1))[: ir.OPERATIONS[name].arity])
        value = apply("select", value, 1, 0) if ir.is_condition(value) else value
        body.append(ir.Store(result(cell), value))
    values = ir.Kernel(tuple(body), n_results=len(body))
    return programs.compiled(backend, programs.program(2, values=values))


def every_operation(backend, x, y):
    work = programs.job([x, y], n_steps=0, n_reports=1, n_cells=len(ARITHMETIC), report="values")
    assert operations_engine(backend).bind(work)() is None
    return dict(zip(ARITHMETIC, work.out[0], strict=True))


def test_every_operation_means_what_it_does_in_numpy(backend):
    ordinary = np.random.default_rng(1).normal(size=(2, 3000)) * np.repeat([0.01, 0.6, 20], 1000)
    x, y = np.hstack([ordinary, np.array(list(itertools.product(AWKWARD, AWKWARD))).T])
    for name, found in every_operation(backend, x, y).items():
        operation = ir.OPERATIONS[name]
        with np.errstate(all="ignore"):
            expected = np.array(operation.evaluate(*(x, y)[: operation.arity]), dtype=float)
        # At the poles of these, and next to them, libraries differ.
        judged = np.ones(len(x), dtype=bool)
        if "gamma" in name:
            judged = (np.abs(x) > 1e-300) & ((x > 0) | (x != np.floor(x)))
        floor = 1e-14 if name in ("lgamma", "digamma") else 1e-300
        np.testing.assert_allclose(found[judged], expected[judged], 2e-13, floor, err_msg=name)


def walk_with_density():
    """A random walk in row 0, observed with noise; particles above 3 have a NaN density."""
    step = (ir.Draw(local(0), "normal", ()), ir.Store(state(0), state(0) + ir.Load(local(0))))
    miss = state(0) - ir.Load(ir.Var("y_1", "data", ir.Stage.UNIFORM))
    density = ir.Store(result(0), apply("select", state(0) > 3, np.nan, -miss * miss))
    compare = ir.Kernel((density,), n_results=1)
    return programs.program(2, update=ir.Kernel(step, (local(0),)), compare=compare)


def filter_job(n, data, threshold, **fields):
    n_times = len(data)
    terms, ess, n_invalid = np.zeros(n_times), np.zeros(n_times), np.zeros(n_times, np.int64)
    weighing = Weighing(threshold, make_streams(5, 1)[:, 0], np.zeros(n), terms, ess, n_invalid)
    rows, data = [np.zeros(n), np.arange(n)], np.array(data)[:, None]
    return programs.job(rows, n_reports=n_times, data=data, weighing=weighing, **fields)


def plain_filter(work):
    rows, weighing = work.state, work.weighing
    n = rows.shape[1]
    for r, (y,) in enumerate(work.data):
        rows[0] += special.ndtri(to_uniform(next_words(work.streams)))
        weighing.n_invalid[r] = (rows[0] > 3).sum()
        weighing.log_weights[:] += np.where(rows[0] > 3, -np.inf, -((rows[0] - y) ** 2))
        weighing.terms[r] = special.logsumexp(weighing.log_weights) - np.log(n)
        weighing.log_weights[:] -= weighing.terms[r]
        w = np.exp(weighing.log_weights)
        weighing.ess[r] = w.sum() ** 2 / (w @ w)
        u = to_uniform(next_words(weighing.stream[:, None]))
        if weighing.threshold >= 1 or weighing.ess[r] < weighing.threshold * n:
            points = (np.arange(n) + u) * w.sum() / n
            rows[:] = rows[:, np.searchsorted(np.cumsum(w), points, side="right")]
            weighing.log_weights[:] = 0


def outcome(work):
    weighing = work.weighing
    words = (work.streams, weighing.stream, weighing.n_invalid)
    return (work.state, weighing.log_weights, weighing.terms, weighing.ess), words


@pytest.fixture(params=["numba", "c"])
def run_filter(request):
    engine = programs.compiled(request.param, walk_with_density())

    def run(work):
        assert engine.bind(work)() is None
        return outcome(work)

    return run


OBSERVED = [0.5, 1.5, 1.0, -2.0, -1.5, 0.0, 0.1]


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("n", [1, 2, 16, 17, 1100])
def test_the_fused_filter_is_the_plain_one(run_filter, n, threshold):
    expected = filter_job(n, OBSERVED, threshold)
    plain_filter(expected)
    reals, words = run_filter(filter_job(n, OBSERVED, threshold))
    for found, wanted in zip(reals, outcome(expected)[0], strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-12)
    np.testing.assert_equal(words, outcome(expected)[1])


@pytest.mark.parametrize("n_threads", [2, 5, None])
def test_a_filter_gives_the_same_bits_on_any_threads(run_filter, n_threads):
    alone, shared = (filter_job(9001, OBSERVED * 5, 0.7, n_threads=k) for k in (1, n_threads))
    np.testing.assert_equal(run_filter(shared), run_filter(alone))


def test_impossible_data_end_a_filter_with_no_failure(run_filter):
    (_, _, terms, ess), _ = run_filter(filter_job(40, [0.5, np.inf, 0.5], 1))
    assert np.isfinite(terms[0])
    assert (terms[1], ess[1], terms[2]) == (-np.inf, 0, 0)


def countdown():
    body = (ir.Store(state(0), state(0) - 1), ir.Check(state(0) > 0, 7, (state(0), ir.Clock())))
    return programs.program(1, update=ir.Kernel(body), compare=ir.Kernel())


@pytest.mark.parametrize("n_threads", [1, 3])
def test_the_earliest_failure_is_the_one_reported(backend, n_threads):
    start = np.full(500, 100.0)
    start[[3, 301, 302, 450]] = 9.5, 6.25, 6.5, 6.75
    work = programs.job([start], n_steps=4, n_reports=5, n_threads=n_threads)
    run = programs.compiled(backend, countdown()).bind(work)
    assert run() == Failure(7, particle=301, segment=1, clock=2, values=(-0.75, 2))
    work.state[:] = 100
    assert run() is None


@pytest.mark.parametrize("n_threads", [1, 2])
def test_an_endless_job_ends_when_told_to_stop(backend, n_threads):
    work = programs.job([np.full(200, np.inf)], n_steps=1e15, n_threads=n_threads)
    run = programs.compiled(backend, countdown()).bind(work)
    threading.Timer(0.05, work.stop.fill, [1]).start()
    assert run().site == Fault.STOPPED


def solve(
    backend, rates, start, n_times, *, before=(), longest=np.inf, n_entries=0, max_steps=9999
):
    """The states at times 1, 2, ..., as (time, row, particle); or else the failure."""
    n, n_particles = np.shape(start)
    stores = [ir.Store(result(k), rate) for k, rate in enumerate([*rates, ir.Const(longest)])]
    kernels = dict.fromkeys(("setup", "initial", "begin"), ir.Kernel())
    kernels["deriv"] = ir.Kernel((*before, *stores), tuple(s.var for s in before), n + 1)
    kernels["show"] = ir.Kernel(tuple(ir.Store(result(k), state(k)) for k in range(n)), (), n)
    history = np.zeros((n_particles, n_entries, 2 + 5 * n))
    solver = Solver(1e-7, 1e-7, max_steps, history, np.zeros(n_particles, np.int64))
    work = programs.job(start, n_reports=n_times, n_cells=n, report="show", solver=solver)
    work.segments[:, Column.HORIZON] = n_times
    work.segments[0, Column.RESTART] = 1
    engine = programs.compiled(backend, ir.Program(kernels, 0, n, n))
    return engine.bind(replace(work, n_threads=2))() or work.out


def test_the_solver_takes_the_steps_of_the_plain_one(backend):
    start = np.array([[1.0, 2.0, 3.0], [0.0, 0.5, -1.0]])
    found = solve(backend, [state(1), apply("cos", ir.Clock()) - apply("sin", state(0))], start, 9)
    for particle in range(3):
        plain = DormandPrince(
            lambda t, x: (np.array([x[1], np.cos(t) - np.sin(x[0])]), np.inf), 1e-7, 1e-7, 9999
        )
        plain.restart(0, start[:, particle])
        expected = [plain.advance(time, 9) for time in range(1, 10)]
        np.testing.assert_allclose(found[:, :, particle], expected, rtol=0, atol=1e-10)


def test_a_delay_reads_the_solvers_past_until_the_ring_is_too_short(backend):
    past = apply("select", ir.Clock() > 1, ir.Load(local(0)), 1)
    delay = {"before": [ir.Recall(local(0), ir.Clock() - 1)], "longest": 1.0}
    found = solve(backend, [-past], [[1.0, 1.0]], 3, n_entries=200, **delay)
    np.testing.assert_allclose(found[:, 0, 1], [0, -1 / 2, -1 / 6], atol=1e-5)
    assert solve(backend, [-past], [[1.0]], 3, n_entries=2, **delay).site == Fault.HISTORY_FULL


def test_the_solver_says_why_it_cannot_go_on(backend):
    rates = [state(1) * (state(0) - apply("cos", ir.Clock())), state(1) * 0]
    assert solve(backend, rates, [[1, 1], [-1, -1e7]], 1, max_steps=300).site == Fault.STIFF
    assert solve(backend, rates, [[1], [-1]], 1, max_steps=2).site == Fault.TOO_MANY_STEPS
    assert solve(backend, rates, [[1], [np.nan]], 1).site == Fault.STEP_TOO_SMALL
