"""What the author of a filter builds on. A plugin returns subclasses of `Filter` from its
`motes_filters` hook. Methods that filter for themselves use `Particles` and `run_filter`.
"""

from motes.filter._base import Filter, Series
from motes.filter._loop import Particles, Trace, run_filter, systematic
from motes.filter._steering import Steering
from motes.filter._twin import Path, Twin

__all__ = [
    "Filter",
    "Particles",
    "Path",
    "Series",
    "Steering",
    "Trace",
    "Twin",
    "run_filter",
    "systematic",
]
