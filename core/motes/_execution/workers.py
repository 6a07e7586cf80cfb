"""Running pieces of work here, in local processes, or on the user's executor.

A piece of work depends on nothing but its arguments, so where it runs changes only how soon it
ends. By default work begins in this process, and local workers take over once it has lasted long
enough to pay for starting them.
"""

from __future__ import annotations

import functools
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, Any, Self

from motes._run.options import whole_number
from motes.backend.host import thread_limit
from motes.errors import FitError, ParameterError

if TYPE_CHECKING:
    from motes._execution.processes import Processes

Work = Callable[[Any, Any, int | None], Any]
"""`function(shared, item, n_threads)`. `n_threads` is for the backend; None lets it choose."""

_WORTH_WORKERS = 1.0  # seconds of work
_POLL = 0.2  # seconds; on Windows only a timed wait lets Ctrl-C through


class Workers:
    def __init__(self, executor: Any, n_workers: int | None, shared: Any) -> None:
        if n_workers is not None and executor is not None:
            raise ParameterError("Give executor or n_workers, not both.")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise ParameterError(
                "executor must be a concurrent.futures.Executor or a Dask Client.",
                hint="For local processes, set n_workers.",
            )
        self._executor, self._shared = executor, _Parcel(shared, kept=True)
        self._cores = thread_limit()
        self._most = self._cores if n_workers is None else whole_number("n_workers", n_workers, 1)
        self._processes: Processes | None = None
        self._spent = self._last = (
            0.0  # seconds of work in this process: in all, and the last piece
        )
        self.notes: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """End the local workers, and whatever they were doing."""
        if self._processes:
            self._processes.close()
        self._processes, self._spent = None, 0.0

    def map(self, function: Work, items: Iterable[Any]) -> list[Any]:
        found = dict(self.run(function, deque(enumerate(items))))
        return [found[position] for position in range(len(found))]

    def run(
        self, function: Work, waiting: deque[tuple[int, Any]]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each (key, item) becomes a (key, result), as they end. More may be added meanwhile."""
        running: dict[Future[Any], int] = {}
        try:
            while waiting or running:
                load = len(waiting) + len(running)
                if not running and not self._is_away(load):
                    key, item = waiting.popleft()
                    yield key, self._run_here(function, item)
                    continue
                while waiting:
                    key, item = waiting.popleft()
                    running[self._submit(function, item, load)] = key
                for future in wait(running, _POLL, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result().content
        finally:
            for future in running:
                future.cancel()

    def _run_here(self, function: Work, item: Any) -> Any:
        began = time.monotonic()
        result = _call(self._shared, _Parcel((function, item)), None).content
        self._last = time.monotonic() - began
        self._spent += self._last
        return result

    def _is_away(self, load: int) -> bool:
        """Whether the work goes to other workers. This starts them when the time comes."""
        if self._executor is not None:
            return True
        if min(load, self._most) < 2 or self._spent < _WORTH_WORKERS:
            return False
        try:
            if self._processes is None:
                from motes._execution.processes import Processes

                self._processes = Processes(min(load, self._most), pickle.dumps(self._shared))
            # Quick pieces of work go on here until the workers are up.
            if self._last < _WORTH_WORKERS and not self._processes.ready.done():
                return False
            self._processes.ready.result()
        except Exception as fault:
            self.stop()
            self._most = 1
            cause = str(fault.__cause__ or fault).partition("\n")[0]
            self.notes.append(f"The work ran in one process, as it could not be sent on: {cause}")
        return self._processes is not None

    def _submit(self, function: Work, item: Any, load: int) -> Future[Any]:
        parcel = _Parcel((function, item))
        if self._processes:
            n_threads = max(1, self._cores // min(load, self._processes.count))
            return self._processes.submit(_call, parcel, n_threads)
        future: Future[Any] = self._executor.submit(_call, self._shared, parcel, 1)
        return future


def _call(shared: _Parcel, parcel: _Parcel, n_threads: int | None) -> _Parcel:
    function, item = parcel.content
    with one_blas_thread():
        return _Parcel(function(shared.content, item, n_threads))


def one_blas_thread() -> Any:
    """BLAS threads would crowd the other workers, and their number can change a sum's last bit."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Parcel:
    """Carries functions and classes from a script or notebook through any executor's pickling.

    A `kept` one is packed once, and each worker unpacks it once.
    """

    def __init__(self, content: Any, *, kept: bool = False) -> None:
        self.content, self._kept, self._packed = content, kept, b""

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            self._packed = self._packed or cloudpickle.dumps(self.content)
        except Exception as fault:
            raise FitError(
                f"This work cannot be sent to another process: {fault}",
                hint="Keep open files and locks out of your functions, or use threads.",
            ) from fault
        return _unpack_kept if self._kept else _unpack, (self._packed,)


def _unpack(packed: bytes) -> _Parcel:
    return _Parcel(pickle.loads(packed))


@functools.lru_cache(maxsize=4)
def _unpack_kept(packed: bytes) -> _Parcel:
    return _unpack(packed)
