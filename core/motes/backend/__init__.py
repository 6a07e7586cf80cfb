"""For authors of backends: a backend turns a `motes.ir.Program` into an `Engine` that runs jobs."""

from motes.backend.host import cache_directory, thread_limit
from motes.backend.job import Column, Failure, Fault, Job, Solver, Weighing
from motes.backend.protocols import Backend, Engine

__all__ = [
    "Backend",
    "Column",
    "Engine",
    "Failure",
    "Fault",
    "Job",
    "Solver",
    "Weighing",
    "cache_directory",
    "thread_limit",
]
