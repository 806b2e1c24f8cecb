"""The paper's §2 to §5 as calculators, and the limit of ridge at bounded degrees."""

from akmlib.theory.concentration import (
    QUANTITIES,
    Bernstein,
    bounds,
    gaps,
    smallest_penalties,
    spectral_norm,
)
from akmlib.theory.experiments import Trial, gaps_as_the_network_grows
from akmlib.theory.limit import optimal_penalties, sparse_limit
from akmlib.theory.operators import Expected, Realised, dense

__all__ = [
    "QUANTITIES",
    "Bernstein",
    "Expected",
    "Realised",
    "Trial",
    "bounds",
    "dense",
    "gaps",
    "gaps_as_the_network_grows",
    "optimal_penalties",
    "smallest_penalties",
    "sparse_limit",
    "spectral_norm",
]
