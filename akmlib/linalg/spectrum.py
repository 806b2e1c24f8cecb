"""The network's bottlenecks: the largest ν in  D x = ν L x,  with  xᵀLx = 1.

L is the firm Laplacian, and D holds the firms' sizes, centred, so that xᵀDx is N times the
variance of x over rows. A large ν marks a *mode* x: a contrast between groups of firms that
matters much for the variance of firm effects, and that few movers measure.

The ν are the eigenvalues of  K = D^½ L⁻ D^½.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats
from akmlib.linalg.dense import inverse
from akmlib.linalg.lanczos import largest_eigenvalues
from akmlib.linalg.system import FirmSystem

MODES = 6
# Below this, finding every eigenvalue is quicker than Lanczos's method.
FEW_FIRMS = 200
PROBES = 32
# A mode with this share of Σν² would carry much of any probes' error, so it is summed exactly.
WEAK_MODE = 0.05


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The largest ν, their `modes` in columns, and the sums of ν and of ν² over all p − 1."""

    values: Floats
    modes: Floats
    total: float
    squares: float

    @property
    def ratio(self) -> float:
        """The largest ν²'s share of their sum."""
        return float(self.values[0] ** 2 / self.squares)

    @property
    def weak_modes(self) -> Floats:
        return self.modes[:, self.values**2 >= WEAK_MODE * self.squares]

    @classmethod
    def of(cls, system: FirmSystem, dense: bool) -> Self:
        """Unless `dense`, the sums over the smaller ν come from random probes."""
        firms = system.network.firms
        if firms <= FEW_FIRMS:
            values, vectors = np.linalg.eigh(_whole_matrix(system))
            total = values.sum()
            squares = values @ values
            largest = np.arange(firms - 1, 0, -1)[:MODES]  # the constant's zero is left out
            values = values[largest]
            vectors = vectors[:, largest]
        elif dense:
            values, vectors = _largest(system, tolerance=1e-8)
            matrix = _whole_matrix(system)
            total = matrix.trace()
            squares = np.vdot(matrix, matrix)
        else:
            values, vectors = _largest(system, tolerance=1e-4)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (firms, PROBES))
            signs -= vectors @ (vectors.T @ signs)
            rest = _times(system, signs, tolerance=1e-3)
            total = values.sum() + np.vdot(signs, rest) / PROBES
            squares = values @ values + np.vdot(rest, rest) / PROBES
        values = np.maximum(values, 1)  # only rounding can take a ν below one
        modes = vectors * np.sqrt(values) / np.sqrt(system.network.firm_degree)[:, None]
        return cls(values, modes, total, squares)


def _whole_matrix(system: FirmSystem) -> Floats:
    degree = system.network.firm_degree
    matrix = inverse(system.matrix)
    for side in (matrix, matrix.T):
        side -= degree @ side / degree.sum()
        side *= np.sqrt(degree)[:, None]
    return matrix


def _times(system: FirmSystem, block: Floats, tolerance: float) -> Floats:
    degree = system.network.firm_degree[:, None]
    share = degree / degree.sum()
    rhs = np.sqrt(degree) * block
    solution = system.solve(rhs - share * rhs.sum(axis=0), tolerance)
    return np.sqrt(degree) * (solution - (share * solution).sum(axis=0))


def _largest(system: FirmSystem, tolerance: float) -> tuple[Floats, Floats]:
    def times(block: Floats) -> Floats:
        return _times(system, block, tolerance)

    # An eigenvalue cannot be more exact than the solves behind it.
    return largest_eigenvalues(times, system.network.firms, MODES, 100 * tolerance)
