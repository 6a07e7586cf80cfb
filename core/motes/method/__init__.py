"""What the author of an inference method builds on.

A plugin returns subclasses of `Sampler` or `Method` from its `motes_methods` hook. Import this
module inside that hook, since every plugin's package loads in every process that uses motes.
"""

from motes._faults import rejecting
from motes._serialisation import Record
from motes.method._bases import Method, Need, Sampler
from motes.method._peaks import peak_shape, peak_width
from motes.method._protocols import Block, Chain, Problem, Space, Target
from motes.method._records import Curve, Draws, Maximum, Point, State
from motes.method._steps import stepped_cells

__all__ = [
    "Block",
    "Chain",
    "Curve",
    "Draws",
    "Maximum",
    "Method",
    "Need",
    "Point",
    "Problem",
    "Record",
    "Sampler",
    "Space",
    "State",
    "Target",
    "peak_shape",
    "peak_width",
    "rejecting",
    "stepped_cells",
]
