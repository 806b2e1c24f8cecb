"""The firm-side linear system, and the leverages, traces and eigenvalues of its inverse.

Start with `system` and `influence`. Most other modules make those two fast.
`control_regression` fits the controls beside the effects.
"""

from akmlib.linalg.accuracy import Accuracy
from akmlib.linalg.solver import Solver
from akmlib.linalg.system import FirmSystem

__all__ = ["Accuracy", "FirmSystem", "Solver"]
