"""A Dask client as an executor that does not wait in silence."""

from __future__ import annotations

import time
from concurrent.futures import Future
from typing import Any

from motes._execution.payloads import Payload
from motes._warning import warn_user
from motes.errors import FitError

_QUIET = 30.0  # seconds with nothing sent, after which we ask whether there are any workers


class Cluster:
    def __init__(self, client: Any, executor: Any = None) -> None:
        self._client, self._executor = client, executor or client.get_executor(pure=False)
        self._due, self._warned = time.monotonic() + _QUIET, False

    def submit(self, shared: Payload, task: Payload) -> Future[Any]:
        # Dask sends a nested function by value, so a node without motes can still report that.
        def motes_task(*arguments: Any) -> Any:
            from motes._execution.payloads import run_task

            return run_task(*arguments)

        self._due = time.monotonic() + _QUIET
        future: Future[Any] = self._executor.submit(motes_task, shared.packed, task.packed, 1)
        return future

    def check(self) -> None:
        """Dask never ends the tasks of a client that has closed, or of a cluster that is empty."""
        if self._client.status in ("closing", "closed"):
            raise FitError(
                "The Dask client was closed, or lost its scheduler, before the work was done.",
                hint="With checkpoint=, the same call on a new cluster goes on from where it was.",
            )
        if self._warned or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _QUIET
        if not self._client.nthreads():
            self._warned = True
            message = (
                "The Dask cluster has no workers, so the work is waiting. If its jobs are not "
                "still in the queue, press Ctrl-C and read their logs."
            )
            warn_user(message)
