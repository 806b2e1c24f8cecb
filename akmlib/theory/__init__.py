"""The paper's §2 to §5 as calculators, and the limit of ridge at bounded degrees.

The names outside `__all__` serve notebooks 01 and 02, which check the calculators.
"""

from akmlib.theory.concentration import QUANTITIES as QUANTITIES
from akmlib.theory.concentration import Bernstein as Bernstein
from akmlib.theory.concentration import bounds, gaps, smallest_penalties
from akmlib.theory.concentration import spectral_norm as spectral_norm
from akmlib.theory.experiments import Trial as Trial
from akmlib.theory.experiments import gaps_as_the_network_grows as gaps_as_the_network_grows
from akmlib.theory.limit import optimal_penalties, sparse_limit
from akmlib.theory.operators import Expected, Realised
from akmlib.theory.operators import dense as dense

__all__ = [
    "Expected",
    "Realised",
    "bounds",
    "gaps",
    "optimal_penalties",
    "smallest_penalties",
    "sparse_limit",
]
