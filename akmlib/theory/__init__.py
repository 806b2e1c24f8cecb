"""The paper's §2 to §5 as calculators, and the limit of ridge at bounded degrees."""

from akmlib.theory.concentration import bounds, gaps, smallest_penalties
from akmlib.theory.limit import optimal_penalties, sparse_limit
from akmlib.theory.operators import Expected, Realised

__all__ = [
    "Expected",
    "Realised",
    "bounds",
    "gaps",
    "optimal_penalties",
    "smallest_penalties",
    "sparse_limit",
]
