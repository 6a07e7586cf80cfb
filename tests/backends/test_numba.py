"""What is particular to the Numba backend: its generated code and its cache."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import motes
from motes import ir
from motes.backend import cache_directory
from support import programs
from support.programs import local, state

SIR = """
initial(S) <- 990
initial(I) <- 10
infections <- Binomial(S, 1 - exp(-beta * I / 1000 * dt))
update(S) <- S - infections
update(I) <- I + infections - Binomial(I, 0.1 * dt)
beta <- parameter(0.4)
"""
RUN = f"""
import sys, motes
system = motes.system(motes.parse({SIR!r}), {{}}, n_particles=20, seed=1, backend=sys.argv[1])
system.run_to(20)
print(system.get_state()["S"].tolist(), "numba" in sys.modules)
"""


def start(cache, backend="numba", **environment):
    environment = os.environ | {"MOTES_CACHE_DIR": str(cache)} | environment
    command = [sys.executable, "-c", RUN, backend]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def compiled_anew(process):
    """Whether the process had to import Numba. Its answer must be the reference's."""
    answer, imported = process.communicate()[0].rsplit(maxsplit=1)
    reference = motes.simulate(motes.parse(SIR), {}, [20], n_particles=20, seed=1, backend="numpy")
    assert answer == str(reference["S"].values[:, 0].tolist())
    return imported == "True"


@pytest.fixture(scope="module")
def first_use(tmp_path_factory):
    cache = tmp_path_factory.mktemp("numba") / "缓存 with spaces"
    return cache, [compiled_anew(process) for process in [start(cache) for _ in range(8)]]


@pytest.fixture
def warm_cache(first_use, tmp_path):
    return shutil.copytree(first_use[0], tmp_path / "copy")


def test_eight_processes_share_a_cold_cache_on_an_odd_path(first_use):
    cache, compiled = first_use
    assert any(compiled)
    assert not list(cache.glob("numba/building-*"))


def test_a_cached_model_runs_without_importing_numba_or_finding_a_compiler(warm_cache):
    assert not compiled_anew(start(warm_cache, "auto", PATH="", CC="no-such-compiler"))


def test_where_numbas_internals_have_changed_auto_moves_on_and_says_why(tmp_path):
    change = "import numba.core.typed_passes as passes; del passes.NativeLowering"
    settings = {"MOTES_CACHE_DIR": str(tmp_path), "CC": "no-such-compiler"}
    command = [sys.executable, "-c", f"{change}\n{RUN}\nprint(system.backend)", "auto"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.stdout.split()[-1] == "numpy"
    assert (
        done.stderr.count("Warning: Running on the slow") == 1 and "NativeLowering" in done.stderr
    )


def test_damaged_files_are_made_again(warm_cache):
    first, second, *others = sorted(warm_cache.glob("numba/kernel-*/*"))
    for path in others:
        path.write_bytes(path.read_bytes()[:-100])
    shutil.copy(second, first)
    second.write_bytes(b"")
    assert compiled_anew(start(warm_cache))
    assert not compiled_anew(start(warm_cache))


def test_files_that_can_be_neither_read_nor_written_cost_only_time(warm_cache):
    for path in warm_cache.glob("numba/kernel-*/*"):
        path.unlink()
        path.mkdir()
    assert compiled_anew(start(warm_cache))


def test_a_cache_folder_that_cannot_be_made_is_passed_over(tmp_path, monkeypatch):
    expected = motes.simulate(motes.parse(SIR), {}, [1], seed=1, backend="numba")
    (tmp_path / "file").touch()
    monkeypatch.setenv("MOTES_CACHE_DIR", str(tmp_path / "file" / "cache"))
    edited = motes.parse(SIR + "initial(z) <- 0.918273\nupdate(z) <- z")
    assert motes.simulate(edited, {}, [1], seed=1, backend="numba")["S"] == expected["S"]
    assert list(cache_directory("numba").glob("kernel-*/*"))


def test_generated_code_is_python_in_the_models_own_words():
    code = motes.parse(SIR).code("numba")
    compile(code, "generated", "exec")
    assert "# line 4" in code
    assert "S_1[0] = next_S_" in code
    assert "binomial(frame.streams, " in code


def test_included_c_is_refused_with_what_to_do():
    program = ir.Program({}, 0, 0, included_c="double f(double x) { return x; }")
    with pytest.raises(motes.BackendError, match=r'(?s)includes C code.*backend="c"'):
        programs.compiled("numba", program)


def run_update(body, rows, variables=()):
    work = programs.job(rows)
    program = programs.program(len(rows), update=ir.Kernel(tuple(body), tuple(variables)))
    assert programs.compiled("numba", program).bind(work)() is None
    return work.state


def test_an_expression_may_be_deeper_than_python_allows_and_share_its_parts():
    value, expected = state(0), np.array([0.1, 0.7])
    for _ in range(400):
        value, expected = 1 - value * value, 1 - expected * expected
    found = run_update([ir.Store(state(0), value)], [[0.1, 0.7]])
    np.testing.assert_array_equal(found[0], expected)


def test_locals_outlive_the_function_that_set_them_in_a_long_kernel():
    variables = [local(k) for k in range(150)]
    cells = [state(0)] * 70 + [ir.Load(var) for var in variables]
    body = [ir.Store(cells[k + 70], cells[k + 69] * 0.5 + cells[k]) for k in range(150)]
    expected = [np.array([1.0, -3.0])] * 70
    for k in range(150):
        expected.append(expected[k + 69] * 0.5 + expected[k])
    found = run_update([*body, ir.Store(state(0), cells[-1])], [expected[0]], variables)
    np.testing.assert_array_equal(found[0], expected[-1])


def test_a_few_huge_particles_run_one_at_a_time_to_the_same_bits():
    model = motes.parse("dim(x) <- 300000; initial(x[]) <- i; update(x[]) <- Normal(x[i], 1)")
    few, many = (motes.system(model, n_particles=n, seed=1, backend="numba") for n in (2, 9))
    np.testing.assert_array_equal(few.record([2])["x"], many.record([2])["x"][:2])
