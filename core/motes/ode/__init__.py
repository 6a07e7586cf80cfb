"""The ODE solver, written once as IR. A backend that `has_loops` gets it by calling `engine`.

`with_solver` turns a continuous program into a discrete one, whose `update` integrates over a
segment with a `While`. Each particle keeps its own time, step and method, so a tile of them is
solved in vectors, and no particle's result depends on its neighbours.

_tableaus   the coefficients of the two methods
_workspace  the solver's variables
_model      the model's kernels, made to run at each particle's own time
_explicit   a step of a Runge-Kutta method
_implicit   a step of a Rosenbrock method, and the sparse linear algebra that it needs
_sparsity   which entries of the Jacobian can be non-zero, and an order in which to eliminate them
_history    dense output, and the ring of past steps that delays read
_control    the loop: step sizes, switching between methods, and finding events
_engine     running a continuous job on the discrete program
"""

from motes.ode._control import with_solver
from motes.ode._engine import engine

__all__ = ["engine", "with_solver"]
