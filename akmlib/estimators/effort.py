"""How hard the estimators work: their solvers' tolerances, and their numbers of random draws.

None of these changes what is estimated. Each keeps an error of computing far below that of
sampling.
"""

from typing import NamedTuple

import numpy as np

# Tolerances, for a solve whose result…
FINE = 1e-5  # enters a standard error, or the likelihood of the data
FOR_BIAS = 1e-4  # is one of the draws behind a correction
FOR_DRAWS = 1e-3  # is a simulated outcome's, or stands for many controls
FOR_PROBES = 3e-3  # is one of the draws behind a standard error
FOR_SCORES = 1e-2  # gives each worker's score, whose squares add up to a sampling variance

# From so many matches on, memory matters more than time.
LARGE = 8_000_000


class Budget(NamedTuple):
    """So many `values` over all draws. A large sample averages over many units, and needs few."""

    values: int
    fewest: int
    most: int

    def draws(self, size: int) -> int:
        """For draws of this many rows or matches."""
        return int(np.clip(self.values // size, self.fewest, self.most))


# The leave-out correction: each group of probes of a subgroup's bias, the same when workers are
# left out, and the controls' part
BIAS = Budget(15_000_000, 4, 100_000)
CAREERS = Budget(15_000_000, 1, 100_000)
CONTROLS = Budget(100_000_000, 16, 64)
# Its standard errors: a term's blocks of B, the trace and each round of it, workers' scores, a
# ratio, and the part from who was drawn
BLOCKS = Budget(400_000, 16, 256)
TRACE = Budget(16_000_000, 4, 128)
ROUND = Budget(1_800_000, 8, 16)
SCORES = Budget(1_000_000, 3, 127)
RATIO = Budget(1_000_000, 2, 64)
POPULATION = Budget(3_000_000, 2, 48)
# Correlated ridge: the likelihood's traces, and how the variances move the components
LIKELIHOOD = Budget(1_600_000, 4, 32)
SENSITIVITY = Budget(200_000, 1, 8)
