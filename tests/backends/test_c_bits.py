"""One seed gives the same bits on any threads, tile width and instruction set."""

import functools
import os
import platform
import shlex
from pathlib import Path

import numpy as np
import pytest

from motes import MotesWarning, ir
from motes.backend import Weighing
from motes.backend.streams import make_streams
from motes.ir.expressions import apply
from motes_c._engine import CEngine
from motes_c._toolchain import find_toolchain
from support import programs
from support.programs import local, result, state

FUNCTIONS = [n for n, op in ir.OPERATIONS.items() if op.arity < 3 and not op.is_condition]
N_REPORTS = 40


def busy_program():
    """Every draw over a wide range of arguments, and every function of two of the draws."""
    z, u, *others = drawn = [ir.Load(local(k)) for k in range(6)]
    scale = apply("exp", 2 * state(0) + 2)
    size = apply("floor", 3 * scale)
    draws = {
        "normal": (),
        "uniform": (),
        "binomial": (size, u),
        "poisson": (scale,),
        "gamma": (scale,),
        "hypergeometric": (size, size + 3, size),
    }
    values = [0.6 * state(0) + z, *others]
    values += [ir.Op(name, (3 * u, z)[: ir.OPERATIONS[name].arity]) for name in FUNCTIONS]
    body = [ir.Draw(local(k), name, args) for k, (name, args) in enumerate(draws.items())]
    body += [ir.Store(state(row), value) for row, value in enumerate(values)]
    return programs.program(
        len(values),
        update=ir.Kernel(tuple(body), tuple(cell.var for cell in drawn)),
        compare=ir.Kernel((ir.Store(result(0), -0.2 * state(0) * state(0)),), n_results=1),
    )


PROGRAM = busy_program()


def bits(engine, n, *, n_threads=1):
    """All that a simulation and two filters leave behind."""
    arrays = []
    for threshold in (None, 0.6, 1.0):
        reports = (np.zeros(N_REPORTS), np.zeros(N_REPORTS), np.zeros(N_REPORTS, dtype=np.int64))
        stream = make_streams(2, 1)[:, 0].copy()
        weighing = threshold and Weighing(threshold, stream, np.zeros(n), *reports)
        work = programs.job(
            np.zeros((PROGRAM.n_state, n)),
            n_reports=N_REPORTS,
            n_cells=0 if weighing else 1,
            weighing=weighing,
            n_threads=n_threads,
        )
        assert engine.bind(work)() is None
        arrays += [work.state, work.streams, work.out]
        arrays += [weighing.terms, weighing.ess, weighing.log_weights] if weighing else []
    return arrays


@functools.cache
def usual_bits(n):
    return bits(CEngine(PROGRAM), n)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("n", [2, 9, 64, 203, 1301])
@pytest.mark.parametrize("n_threads", [2, 3, 5])
def test_threads_do_not_change_a_bit(n, n_threads, monkeypatch):
    monkeypatch.setattr("motes_c._engine._PATIENCE", np.inf)
    assert_same(bits(CEngine(PROGRAM), n, n_threads=n_threads), usual_bits(n))


@pytest.mark.parametrize("n", [9, 203, 1301])
@pytest.mark.parametrize("n_threads", [2, 5])
def test_a_team_that_breaks_up_does_not_change_a_bit(n, n_threads, monkeypatch):
    monkeypatch.setattr("motes_c._engine._PATIENCE", -np.inf)
    assert_same(bits(CEngine(PROGRAM), n, n_threads=n_threads), usual_bits(n))


@pytest.mark.parametrize("width", [1, 16, 32])
def test_the_width_of_a_tile_does_not_change_a_bit(width):
    for n, n_threads in ((203, 1), (203, 2), (1301, 2)):
        assert_same(bits(CEngine(PROGRAM, width=width), n, n_threads=n_threads), usual_bits(n))


def test_a_swarm_too_large_to_copy_its_streams_is_filtered_alike():
    def last_state(n):
        weighing = Weighing(
            1.0, np.arange(4, dtype=np.uint64), np.zeros(n), *np.zeros((2, 3)), np.zeros(3, int)
        )
        work = programs.job(np.zeros((1, n)), n_reports=3, weighing=weighing, n_threads=2)
        assert CEngine(program).bind(work)() is None
        return work.state[0, :100], work.streams[:, :100]

    # With equal weights each particle is its own ancestor, so the first hundred ignore the rest.
    level = ir.Kernel((ir.Store(result(0), ir.Const(0.0)),), n_results=1)
    walk = (ir.Draw(local(0), "normal", ()), ir.Store(state(0), state(0) + ir.Load(local(0))))
    program = programs.program(1, update=ir.Kernel(walk, (local(0),)), compare=level)
    assert_same(last_state(100_003), last_state(100))


def other_targets():
    if platform.machine() != "x86_64":
        return ["-DVECTOR_BYTES=32"]
    cpu = Path("/proc/cpuinfo")
    has_wider = cpu.exists() and "avx512dq" in cpu.read_text()
    return ["-march=x86-64", "-march=haswell" if has_wider else "-DVECTOR_BYTES=64"]


@pytest.mark.skipif(os.name != "posix", reason="The compiler is wrapped in a shell script.")
@pytest.mark.parametrize("target", other_targets())
def test_the_instruction_set_does_not_change_a_bit_nor_does_a_lack_of_openmp(
    target, tmp_path, monkeypatch
):
    expected = usual_bits(1301)
    compiler = tmp_path / "cc"
    refusal = 'case "$*" in *-fopenmp*) exit 1;; esac'
    compiler.write_text(
        f'#!/bin/sh\n{refusal}\nexec {shlex.quote(find_toolchain().command[0])} "$@"\n'
    )
    compiler.chmod(0o755)
    monkeypatch.setenv("MOTES_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", f"{shlex.quote(str(compiler))} {target}")
    assert "-fopenmp" not in find_toolchain().command
    with pytest.warns(MotesWarning, match="without OpenMP"):
        assert_same(bits(CEngine(PROGRAM), 1301, n_threads=2), expected)
