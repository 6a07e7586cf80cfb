"""Worker processes on this machine.

`multiprocessing` either forks, which is unsafe once OpenMP has run, or imports the user's script
again, which needs a `__main__` guard and cannot work in a notebook. These workers are fresh
interpreters that are sent all they need, and that end as soon as their parent does.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any

from motes._execution.payloads import Payload, run_task
from motes.errors import FitError, MotesWarning

_BOOT = (
    "import sys; sys.path[:] = sys.argv[1:]; from motes._execution.processes import serve; serve()"
)
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Processes:
    """Tasks give packed outcomes. `ready` ends when a worker has tried to unpack `shared`."""

    def __init__(self, count: int, shared: bytes) -> None:
        self.count, self._shared = count, shared
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="motes")
        self._own = threading.local()
        self._lock = threading.Lock()
        self._started: list[subprocess.Popen[bytes]] = []
        self._closed = False
        self.ready, *_ = [self.submit(Payload((_nothing, None)), 1) for _ in range(count)]

    def submit(self, task: Payload, n_threads: int) -> Future[bytes]:
        return self._threads.submit(self._call, pickle.dumps((task, n_threads)))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._started:
            process.kill()
        self._threads.shutdown()
        for process in self._started:
            with contextlib.suppress(OSError):
                process.__exit__(None, None, None)

    def _call(self, message: bytes) -> bytes:
        # Work is a function of its arguments, so what a killed worker held can be done again.
        for _ in range(2):
            try:
                return self._exchange(message)
            except (EOFError, OSError):  # a broken pipe is EINVAL on Windows
                if getattr(self._own, "process", None) is None:
                    raise
                ended, self._own.process = self._own.process, None
        raise FitError(
            f"A worker process died twice on the same work, with status {ended.wait()}.",
            hint="It may have run out of memory: lower n_workers. n_workers=1 uses no workers.",
        )

    def _exchange(self, message: bytes) -> bytes:
        if getattr(self._own, "process", None) is None:
            self._own.process = self._launch()
            _send(self._own.process.stdin, self._shared)
        _send(self._own.process.stdin, message)
        return _receive(self._own.process.stdout)

    def _launch(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise FitError("The workers have been stopped.")
            process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                # Ctrl-C is for the parent, which then stops its workers.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._started.append(process)
        return process


def _nothing(*_: Any) -> None:
    pass


def _send(stream: IO[bytes], message: bytes) -> None:
    stream.write(len(message).to_bytes(8, "little") + message)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    header = stream.read(8)
    message = stream.read(size := int.from_bytes(header, "little"))
    if len(header) < 8 or len(message) < size:
        raise EOFError
    return message


def serve() -> None:
    """The whole life of a worker."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a model prints must not fall among the answers
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    warnings.simplefilter("ignore", MotesWarning)  # the parent has given them already
    inbox = queue.SimpleQueue[bytes]()

    def listen() -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                inbox.put(_receive(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    shared = inbox.get()
    while True:
        answer: Any = run_task(shared, *pickle.loads(inbox.get()))
        sys.stdout.flush()
        try:
            _send(answers, answer)
        except OSError:
            os._exit(0)
