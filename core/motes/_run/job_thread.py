"""A thread to which the main one hands its long jobs, so as to stay free for Ctrl-C.

OpenMP keeps a pool for each thread that calls it, and wakes its threads slowly once they outnumber
the cores. So all jobs share one thread, and it ends, with its pool, when they stop coming.
"""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_PATIENCE = 0.02  # seconds without a job


class _Runner:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._lock, self._serving = threading.Lock(), False

    def submit(self, run: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            if not self._serving:
                threading.Thread(target=self._serve, name="motes", daemon=True).start()
                self._serving = True
            self._jobs.put((run, future))
        return future

    def _serve(self) -> None:
        while True:
            try:
                _fulfil(*self._jobs.get(timeout=_PATIENCE))
            except queue.Empty:
                with self._lock:
                    if self._jobs.empty():
                        self._serving = False
                        return


def _fulfil(run: Callable[[], T], future: Future[T]) -> None:
    try:
        future.set_result(run())
    except BaseException as error:
        future.set_exception(error)


_runner = _Runner()
submit = _runner.submit

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_runner.reset)
