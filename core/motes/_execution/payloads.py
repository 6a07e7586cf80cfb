"""A piece of work, and its outcome, on the way to and from a worker.

An executor only ever carries bytes. They are unpickled inside the task, where a failure is an error
that comes back: in the executor's own unpickling it can kill the worker and leave the task waiting.
"""

from __future__ import annotations

import functools
import pickle
import platform
import sys
import traceback
from typing import Any

from motes.errors import FitError

Outcome = tuple[bool, Any]
"""True and the result, or False and the exception."""


class Payload:
    """Stays as it is for a thread, and turns into `packed` if an executor pickles it."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @functools.cached_property
    def packed(self) -> bytes:
        import cloudpickle  # which also takes functions and classes from a script or notebook

        try:
            return bytes(cloudpickle.dumps(self.content))
        except Exception as fault:
            raise FitError(
                f"This work cannot be sent to another process: {fault}",
                hint="Keep open files and locks out of your functions, or use threads.",
            ) from fault

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (self.packed,)


def run_task(shared: Any, task: Any, n_threads: int | None) -> Outcome | bytes:
    """`task` holds a function and an item. The outcome is packed if they were."""
    if isinstance(task, Payload):
        try:
            function, item = task.content
            return True, call(shared.content, function, item, n_threads)
        except Exception as fault:
            return False, fault
    try:
        common, (function, item) = _unpack_shared(shared), _unpack(task)
        return Payload((True, call(common, function, item, n_threads))).packed
    except (Exception, SystemExit) as fault:
        return _packed_fault(fault)


def result_of(outcome: Outcome | bytes) -> Any:
    """What the work returned, or else this raises what it raised."""
    succeeded, answer = _unpack(outcome) if isinstance(outcome, bytes) else outcome
    if not succeeded:
        raise answer
    return answer


def call(shared: Any, function: Any, item: Any, n_threads: int | None) -> Any:
    with one_blas_thread():
        return function(shared, item, n_threads)


def one_blas_thread() -> Any:
    """BLAS threads would crowd the other workers, and their number can change a sum's last bit."""
    return _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")


@functools.lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> Any:
    """A controller knows only the libraries that were loaded before it, so imports renew it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _unpack(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except (Exception, SystemExit) as fault:
        raise FitError(
            f"A process on '{platform.node()}' could not unpack the work that it was sent. "
            f"{type(fault).__name__}: {fault}",
            hint="Each worker needs the same packages as you, and any module of your own that the "
            "model or prior uses.",
        ) from fault


_unpack_shared = functools.lru_cache(maxsize=4)(_unpack)


def _packed_fault(fault: BaseException) -> bytes:
    trace = "".join(traceback.format_exception(fault))
    fault.add_note(f"In a worker process on '{platform.node()}':\n{trace}")
    try:
        if isinstance(fault, Exception):
            pickle.loads(packed := Payload((False, fault)).packed)
            return packed
    except Exception:
        pass
    return pickle.dumps((False, FitError(f"A worker process failed:\n{trace}")))
