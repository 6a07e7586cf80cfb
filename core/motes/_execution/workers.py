"""Running pieces of work here, in local processes, or on the user's executor.

A piece of work depends on nothing but its arguments, so where it runs changes only how soon it
ends. By default work begins in this process, and local workers take over once it has lasted long
enough to pay for starting them.
"""

from __future__ import annotations

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Self

from motes._execution.cluster import Cluster
from motes._execution.payloads import Payload, call, result_of, run_task
from motes._execution.processes import Processes
from motes._run.options import whole_number
from motes.backend.host import thread_limit
from motes.errors import FitError, MotesError, ParameterError

Work = Callable[[Any, Any, int | None], Any]
"""`function(shared, item, n_threads)`. `n_threads` is for the backend; None lets it choose."""

_WORTH_WORKERS = 1.0  # seconds of work
_POLL = 0.2  # seconds; on Windows only a timed wait lets Ctrl-C through


class Workers:
    def __init__(self, executor: Any, n_workers: int | None, shared: Any) -> None:
        if n_workers is not None and executor is not None:
            raise ParameterError("Give executor or n_workers, not both.")
        if executor is not None and not hasattr(executor, "submit"):
            raise ParameterError(
                "executor must be a concurrent.futures.Executor or a Dask Client.",
                hint="For local processes, set n_workers.",
            )
        self._executor, self._shared, self._cluster = executor, Payload(shared), None
        if hasattr(executor, "get_executor"):
            self._cluster = Cluster(executor)
        elif type(executor).__name__ == "ClientExecutor":  # from the client's get_executor()
            self._cluster = Cluster(executor._client, executor)
        self._cores = thread_limit()
        self._most = self._cores if n_workers is None else whole_number("n_workers", n_workers, 1)
        self._processes: Processes | None = None
        # Seconds of work in this process: in all, and on the last piece.
        self._spent = self._last = 0.0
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
                with _executor_faults():
                    while waiting:
                        key, item = waiting.popleft()
                        running[self._submit(function, item, load)] = key
                    done = wait(running, _POLL, FIRST_COMPLETED).done
                    if self._cluster and not done:
                        self._cluster.check()
                for future in done:
                    with _executor_faults():
                        outcome = future.result()
                    yield running.pop(future), result_of(outcome)
        finally:
            for future in running:
                future.cancel()

    def _run_here(self, function: Work, item: Any) -> Any:
        began = time.monotonic()
        result = call(self._shared.content, function, item, None)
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
                self._processes = Processes(min(load, self._most), self._shared.packed)
            # Quick pieces of work go on here until the workers are up.
            if self._last < _WORTH_WORKERS and not self._processes.ready.done():
                return False
            result_of(self._processes.ready.result())
        except Exception as fault:
            self.stop()
            self._most = 1
            cause = str(fault.__cause__ or fault).partition("\n")[0]
            self.notes.append(f"The work ran in one process, as it could not be sent on: {cause}")
        return self._processes is not None

    def _submit(self, function: Work, item: Any, load: int) -> Future[Any]:
        task = Payload((function, item))
        if self._processes:
            n_threads = max(1, self._cores // min(load, self._processes.count))
            return self._processes.submit(task, n_threads)
        if self._cluster:
            return self._cluster.submit(self._shared, task)
        future: Future[Any] = self._executor.submit(run_task, self._shared, task, 1)
        return future


@contextlib.contextmanager
def _executor_faults() -> Iterator[None]:
    """The work's own errors come back as outcomes, so any other is the executor's."""
    try:
        yield
    except MotesError:
        raise
    except Exception as fault:
        raise FitError(
            f"The executor could not run the work. {type(fault).__name__}: {fault}",
            hint="Check that it is still open, and that its workers have motes and enough memory.",
        ) from fault
