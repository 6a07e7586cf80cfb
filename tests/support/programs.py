"""Programs and jobs built by hand, to test a backend with nothing in between."""

import numpy as np

from motes import ir
from motes._plugins import choose_backend
from motes.backend import Job
from motes.backend.streams import make_streams

VARYING = ir.Stage.VARYING


def state(row):
    return ir.Load(ir.Var(f"x_{row}", "state", VARYING, start=row))


def result(cell):
    return ir.Load(ir.Var(f"result_{cell}", "result", VARYING, start=cell))


def local(number):
    return ir.Var(f"local_{number}", "local", VARYING)


def program(n_state, **kernels):
    empty = dict.fromkeys(("setup", "initial", "begin", "update"), ir.Kernel())
    return ir.Program(empty | kernels, n_shared=0, n_state=n_state)


def job(rows, *, streams=None, n_steps=1, n_reports=0, n_cells=0, data=None, **fields):
    """Segments of `n_steps` from the state `rows`: one for each report, or one with no report."""
    rows = np.array(rows, dtype=float, order="C")
    n = rows.shape[1]
    reports = range(n_reports) if n_reports else [-1]
    return Job(
        shared=np.zeros(0),
        state=rows,
        streams=make_streams(1, n) if streams is None else streams.copy(),
        segments=np.array([[k, k + 1, n_steps, r, k + 1, 0] for k, r in enumerate(reports)], float),
        data=np.zeros((n_reports, 0)) if data is None else data,
        cells=np.arange(n_cells),
        out=np.zeros((n_reports, n_cells, n)),
        stop=np.zeros(1, dtype=np.int64),
        **{"report": "compare", **fields},
    )


def compiled(backend, program):
    return choose_backend(backend).compile(program)


def streams_giving(words):
    """Streams whose next outputs are `words`: xoshiro256**'s scrambler, run backwards."""
    turned = np.asarray(words, dtype=np.uint64) * np.uint64(pow(9, -1, 2**64))
    streams = np.ones((4, len(turned)), dtype=np.uint64)
    streams[1] = ((turned >> 7) | (turned << 57)) * np.uint64(pow(5, -1, 2**64))
    return streams


def words_near(u):
    """Words whose uniforms are the nearest to `u` that there are."""
    return np.clip(np.floor(np.asarray(u) * 2.0**52), 0, 2**52 - 1).astype(np.uint64) << 12


ARITY = {"uniform": 0, "normal": 0, "binomial": 2, "poisson": 1, "gamma": 1, "hypergeometric": 3}


def drawing_program(primitive):
    """Each step sets row 0 to a draw, whose arguments are the other rows."""
    args = tuple(state(k + 1) for k in range(ARITY[primitive]))
    body = (ir.Draw(local(0), primitive, args), ir.Store(state(0), ir.Load(local(0))))
    return program(1 + len(args), update=ir.Kernel(body, (local(0),)))


def draw_with(engine, words, *args):
    rows = np.broadcast_arrays(np.zeros(len(words)), *args)
    work = job(rows, streams=streams_giving(words))
    assert engine.bind(work)() is None
    return work.state[0]
