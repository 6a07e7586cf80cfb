"""The contracts that a plugin must keep, as tests that its author can run.

Each function returns None, or raises an `AssertionError` that names every promise that was broken.
They need no test framework, and work with any.
"""

from motes.testing._backends import check_backend
from motes.testing._filters import check_filter
from motes.testing._samplers import check_sampler
from motes.testing._systems import check_system

__all__ = ["check_backend", "check_filter", "check_sampler", "check_system"]
