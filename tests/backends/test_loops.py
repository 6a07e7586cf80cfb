"""Loops, branches and calls that differ between particles."""

import threading

import numpy as np
import pytest

from motes import ir
from motes.backend import Fault
from motes.backend.streams import make_streams, next_words, to_uniform
from support import programs
from support.programs import local, state

LIMIT, TOTAL, TURNS = state(0), state(1), state(2)
COUNTS = ir.Var("counts_9", "state", programs.VARYING, 2, 3)


def adding_uniforms():
    """Each particle adds draws until it passes its limit, and counts the low and the high."""
    u = ir.Load(local(0))
    low = ir.Load(COUNTS, shift=ir.expressions.apply("select", u < 0.5, 1, 0))
    turn = ir.Kernel(
        (
            ir.Check(TOTAL < LIMIT, 0, ()),
            ir.Draw(u.var, "uniform", ()),
            ir.Store(TOTAL, TOTAL + u),
            ir.Store(low, low + 1),
            ir.If(u > 0.9, (ir.Store(TURNS, TURNS + 100),)),
        ),
        (u.var,),
    )
    n = ir.Load(local(1))
    loop = ir.While(TOTAL < LIMIT, (ir.Call("turn"), ir.Store(n, n + 1)))
    body = (ir.Store(n, ir.Const(0.0)), loop, ir.Store(TURNS, TURNS + n))
    return programs.program(5, update=ir.Kernel(body, (n.var,)), turn=turn)


@pytest.mark.parametrize("n", [1, 37])
def test_each_particle_takes_its_own_turns_and_words(backend, n):
    limits = np.linspace(6, 0, n)
    work = programs.job([limits, *np.zeros((4, n))])
    assert programs.compiled(backend, adding_uniforms()).bind(work)() is None
    for particle, limit in enumerate(limits):
        stream, draws = make_streams(1, 1, first=particle), np.empty(0)
        while draws.sum() < limit:
            draws = np.append(draws, to_uniform(next_words(stream)))
        turns, low = len(draws) + 100 * sum(draws > 0.9), sum(draws < 0.5)
        wanted = [limit, draws.sum(), turns, len(draws) - low, low]
        np.testing.assert_allclose(work.state[:, particle], wanted, rtol=1e-14)
        assert (work.streams[:, particle] == stream[:, 0]).all()


@pytest.mark.parametrize("n", [1, 37])
def test_an_endless_loop_ends_when_told_to_stop(backend, n):
    work = programs.job([np.full(n, np.inf), *np.zeros((4, n))])
    run = programs.compiled(backend, adding_uniforms()).bind(work)
    threading.Timer(0.05, work.stop.fill, [1]).start()
    assert run().site == Fault.STOPPED
