"""`motes.validate`, on sound backends and on deliberately faulty ones."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest

import motes
from motes import ir
from motes._plugins import registry
from motes.backend import Column

SIR = motes.parse("""
dim(S, I, infections) <- 2
initial(S[]) <- 500 * i
initial(I[]) <- 10
initial(level) <- 0.1
infections[] <- Binomial(S[i], 1 - exp(-beta * sum(I) / 1500 * dt))
update(S[]) <- S[i] - infections[i]
update(I[]) <- I[i] + infections[i] - Binomial(I[i], 0.1 * dt)
update(level) <- 0.9 * level + Normal(0, 0.1)
beta <- parameter(0.4)
cases <- data()
cases ~ Poisson(sum(I) * exp(level) + 0.5)
""")
CHAOS = motes.parse("""
initial(x) <- Uniform(0.1, 0.9)
update(x) <- 3.9 * x * (1 - x)
""")
DATA = {"time": [2, 4, 6], "cases": [30, 50, 90]}


@dataclass
class Faulty:
    """The reference, but for a `change` to its programs, or something done `after` each job."""

    change: Any = lambda program: program
    after: Any = lambda job: None
    unavailable: str | None = None
    name, priority, can_filter = "faulty", -1, False

    def why_unavailable(self):
        return self.unavailable

    def source(self, program):
        return ""

    def compile(self, program):
        engine = Faulty(after=self.after)
        engine.inner = motes.backends()["numpy"].compile(self.change(program))
        return engine

    def bind(self, job):
        run = self.inner.bind(job)
        return lambda: run() or self.after(job)


@contextlib.contextmanager
def installed(backend):
    class Plugin:
        @motes.hookimpl
        def motes_backends(self):
            return [backend]

    motes.register(plugin := Plugin())
    try:
        yield
    finally:
        registry().remove(plugin)


def validate(faulty, model=SIR, pars=None, times=(2, 4, 6), **options):
    with installed(faulty):
        return motes.validate(model, pars or {}, times, backends=["faulty"], seed=1, **options)


def ending_with(kernel, space, row, change):
    """Each call of `kernel` ends by changing one cell."""
    cell = ir.Load(ir.Var("fault_0", space, ir.Stage.VARYING, start=row))

    def changed(program):
        if kernel not in program.kernels:
            return program
        old = program.kernels[kernel]
        new = replace(old, body=(*old.body, ir.Store(cell, change(cell))))
        return replace(program, kernels={**program.kernels, kernel: new})

    return Faulty(changed)


def checks_failed(validation):
    return [difference.check for difference in validation.differences]


def test_the_built_in_backends_agree_in_every_check():
    validation = motes.validate(SIR, {}, [2, 4, 6], dt=0.5, data=DATA, seed=3)
    assert validation.ok, validation
    assert validation.checks == ("whole runs", "single steps", "densities", "likelihood")
    assert {"c", "numba"} <= set(validation.backends)
    assert "numba: agrees with numpy" in str(validation)
    assert validation.seed == 3


def test_a_failure_names_the_first_variable_time_and_particle():
    def miscount(job):
        late = job.segments[job.segments[:, Column.REPORT] >= 0, Column.END] >= 4
        if len(job.cells) == 5:
            job.out[late, 3, 7] += 1
            job.out[late, 3, 12] += 1
            job.out[late, 4, 2] += 1

    validation = validate(Faulty(after=miscount))
    first = validation.differences[0]
    assert not validation.ok
    assert not validation
    assert (first.check, first.variable, first.time, first.particle) == ("whole runs", "I[2]", 4, 7)
    assert first.found == first.expected + 1
    assert "I[2] differs at time 4, particle 7" in str(validation)


def test_single_steps_find_the_step_at_which_a_fault_begins():
    validation = validate(ending_with("update", "state", 4, lambda x: x * (1 + 1e-7)), dt=0.5)
    found = [(d.check, d.variable, d.time) for d in validation.differences]
    assert found == [("whole runs", "level", 2), ("single steps", "level", 0.5)]


def test_a_huge_count_that_is_out_by_one_is_a_difference():
    model = motes.parse("initial(n) <- 0\nupdate(n) <- Poisson(1e13)")
    assert not validate(ending_with("update", "state", 0, lambda n: n + 1), model).ok


def test_a_wrong_density_is_found_though_the_runs_agree():
    validation = validate(ending_with("compare", "result", 0, lambda x: x + 1e-4), data=DATA)
    assert checks_failed(validation) == ["densities", "likelihood"]


def test_a_wrong_initial_state_is_found_at_the_start():
    (first,) = validate(ending_with("initial", "state", 0, lambda x: x * np.nan), CHAOS).differences
    assert (first.variable, first.time, first.particle) == ("x", 0, 0)


def test_chaos_excuses_rounding_but_not_a_fault():
    rounding = validate(ending_with("update", "state", 0, lambda x: x + 2e-16), CHAOS, times=[300])
    assert rounding.ok
    assert "amplifies rounding" in str(rounding)
    fault = validate(ending_with("update", "state", 0, lambda x: x + 1e-8), CHAOS, times=[300])
    assert checks_failed(fault) == ["single steps"]


def test_a_chaotic_differential_equation_with_a_delay_passes():
    model = motes.parse("""
    initial(x) <- 1.2
    past <- delay(x, 30)
    deriv(x) <- 0.2 * past / (1 + past^10) - 0.1 * x
    """)
    validation = motes.validate(model, {}, [10, 200], n_particles=1)
    assert validation.ok, validation


def test_the_solvers_own_error_is_excused_but_a_wrong_rate_is_not():
    def as_if_on_other_steps(job):
        job.out[:] *= 1 + 5 * job.solver.rtol

    model = motes.parse("initial(x) <- 1; deriv(x) <- -0.1 * x")
    excused = validate(Faulty(after=as_if_on_other_steps), model, n_particles=1)
    assert excused.ok
    assert "until rtol was 1e-08" in str(excused)
    wrong = ending_with("deriv", "result", 0, lambda rate: rate * 1.0001)
    assert not validate(wrong, model, n_particles=1).ok


def test_the_group_that_differs_is_named():
    def miscount(job):
        if 0.25 in job.shared:
            job.out[:] += 1

    validation = validate(Faulty(after=miscount), pars={"a": {}, "b": {"beta": 0.25}})
    assert {difference.group for difference in validation.differences} == {"b"}


def test_a_backend_that_raises_fails_with_its_error():
    validation = validate(Faulty(change=lambda program: 1 / 0))
    assert not validation.ok
    assert "ZeroDivisionError" in str(validation)


def test_a_backend_that_cannot_run_here_is_listed_and_does_not_fail():
    with installed(Faulty(unavailable="It needs a GPU.")):
        validation = motes.validate(CHAOS, {}, [3])
    assert validation.ok
    assert "faulty: not checked. It needs a GPU." in str(validation)


def test_comparing_nothing_is_not_a_pass():
    assert not motes.validate(CHAOS, {}, [3], backends=[]).ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backends": ["nmba"]}, "Did you mean 'numba'"),
        ({"backend": "c"}, "pass backends="),
        ({"tolerance": -1}, "tolerance must be"),
        ({"dt": 4}, "falls between the steps"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(motes.MotesError, match=words):
        motes.validate(SIR, {}, [2], **options)
