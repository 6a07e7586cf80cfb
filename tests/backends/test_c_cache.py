"""Compiling and caching, in hard places: many processes, odd paths, damage, forks."""

import dataclasses
import os
import platform
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from motes import BackendError, MotesWarning, ir
from motes._cli import main
from motes._plugins import choose_backend
from motes.backend.streams import make_streams, next_words, to_uniform
from motes_c._toolchain import Toolchain, find_toolchain
from support import programs

PREAMBLE = """
import gc, os, signal, numpy as np
from support import programs

def draw(n_threads=2):
    work = programs.job(np.zeros((1, 99)), n_threads=n_threads)
    assert programs.compiled("c", programs.drawing_program("uniform")).bind(work)() is None
    return work.state.sum()
"""
ANSWER = to_uniform(next_words(make_streams(1, 99))).sum()


def start(cache, script="print(draw())"):
    settings = {"MOTES_CACHE_DIR": str(cache), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", PREAMBLE + script]
    place = cache.parent if cache.parent.is_dir() else None
    return subprocess.Popen(command, env=os.environ | settings, cwd=place, stdout=subprocess.PIPE)


def answer_of(process):
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return float(printed)


def answer_here():
    words = next_words(make_streams(1, 99))
    engine = programs.compiled("c", programs.drawing_program("uniform"))
    return programs.draw_with(engine, words).sum()


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    """A cache on an odd path that eight processes filled at once, and what each of them found."""
    cache = tmp_path_factory.mktemp("race") / "流行 病 'a' $HOME" / '-缓存, "b"'
    cache.parent.mkdir()
    return cache, [answer_of(process) for process in [start(cache) for _ in range(8)]]


@pytest.fixture
def warm_cache(race, tmp_path, monkeypatch):
    monkeypatch.setenv("MOTES_CACHE_DIR", str(tmp_path / "cache"))
    return shutil.copytree(race[0], tmp_path / "cache") / "c"


@pytest.fixture
def compilations(monkeypatch):
    choose_backend("c")
    calls, run = [], Toolchain.run
    monkeypatch.setattr(Toolchain, "run", lambda *args: calls.append(args[2:]) or run(*args))
    return calls


def test_eight_processes_on_a_cold_cache_all_succeed(race):
    cache, answers = race
    assert answers == [ANSWER] * 8
    assert not list(cache.glob("c/building-*"))


def test_a_cached_model_needs_no_compiling_and_a_new_one_only_its_own(warm_cache, compilations):
    assert answer_here() == ANSWER
    assert compilations == []
    programs.draw_with(programs.compiled("c", programs.drawing_program("normal")), [1, 2])
    assert len(compilations) == 1


@pytest.mark.parametrize("damage", ["cut short", "one bit", "file for folder", "folder for file"])
def test_a_damaged_cache_is_never_loaded(warm_cache, damage):
    patterns = ("model-*/*", "team-*/*", "flags-*/*")
    for file in [file for pattern in patterns for file in warm_cache.glob(pattern)]:
        content = file.read_bytes()
        file.unlink()
        if damage == "cut short":
            file.write_bytes(content[: len(content) // 2])
        elif damage == "one bit":
            file.write_bytes(bytes([content[0] ^ 1]) + content[1:])
        elif damage == "folder for file":
            file.mkdir()
        else:
            shutil.rmtree(file.parent)
            file.parent.write_text("in the way")
    assert answer_of(start(warm_cache.parent)) == ANSWER


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    # Permissions do not bind the superuser, but nobody can make a folder inside a file.
    (tmp_path / "file").write_text("")
    assert answer_of(start(tmp_path / "file" / "cache")) == ANSWER


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_after_a_fork_and_after_their_model_is_dropped(race):
    script = """
before = draw()
gc.collect()
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int(draw() != before or draw(3) != before))
assert os.wait()[1] == 0 and "GOMP_SPINCOUNT" not in os.environ
print(draw())
"""
    assert answer_of(start(race[0], script)) == ANSWER


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [("no-such-cc", "was not found"), ("false", "does not work"), ("cc 'a", "not a command")],
)
def test_the_backend_says_why_it_has_no_compiler(monkeypatch, compiler, reason):
    backend = choose_backend("c")
    monkeypatch.setenv("CC", compiler)
    assert reason in backend.why_unavailable()
    assert "Install GCC or Clang" in backend.why_unavailable()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="It needs a shell, and x86's flags.")
@pytest.mark.parametrize(
    ("refused", "words"), [("-march=native", "wide vectors"), ("-fopenmp", "one thread")]
)
def test_a_compiler_that_falls_short_says_so_once_and_in_plugins(
    refused, words, tmp_path, monkeypatch, capsys
):
    real, compiler = shlex.quote(find_toolchain().command[0]), tmp_path / "cc"
    refusal = f'case "$*" in *{refused}*) echo "error: no such thing" >&2; exit 1;; esac'
    compiler.write_text(f'#!/bin/sh\n{refusal}\nexec {real} "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("MOTES_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setattr("motes_numba._why_unavailable", lambda: None)  # which is slow to find out
    with pytest.warns(MotesWarning, match=f"{words}.*no such thing") as caught:
        for _ in range(2):
            find_toolchain().warn_once()
    assert len(caught) == 1
    with pytest.raises(SystemExit):
        main(["plugins"])
    assert words in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_a_compiler_with_vectors_and_openmp_says_nothing():
    toolchain = find_toolchain()
    if {"-march=native", "-fopenmp"} - set(toolchain.command):
        pytest.skip("This compiler lacks one.")
    toolchain.warn_once()
    assert not toolchain.shortfalls


def with_included(code):
    call = ir.External("greater", (programs.state(0), ir.Const(2.0)))
    program = programs.program(1, update=ir.Kernel((ir.Store(programs.state(0), call),)))
    return programs.compiled("c", dataclasses.replace(program, included_c=code))


def test_included_c_may_use_names_that_the_runtime_uses():
    engine = with_included("double greater(double a, double b) { return fmax(a, b) + 1; }")
    for n in (1, 21):
        work = programs.job([np.arange(n)])
        assert engine.bind(work)() is None
        np.testing.assert_array_equal(work.state[0], np.maximum(np.arange(n), 2) + 1)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("\ndouble greater(double a, double b) { return a +; }", "included C:2"),
        ("double lesser(double a, double b) { return a; }", "greater"),
        ("double greater(double a) { return a; }", "the call of greater"),
        (
            "double elsewhere(void); double greater(double a, double b) { return elsewhere(); }",
            "elsewhere",
        ),
    ],
)
def test_a_fault_in_included_c_is_named(code, words):
    with pytest.raises(BackendError, match=words):
        with_included(code)
